// Chooses the format that this browser records in.

const WEBM = { audio: "audio/webm;codecs=opus", video: "video/webm;codecs=vp8,opus" };
const MP4 = { audio: "audio/mp4", video: "video/mp4" };

/**
 * WebKit prefers MP4, because iOS 18.4 and 18.5 record WebM video rotated by 90 degrees.
 * @param {"audio" | "video"} mediaType
 * @returns {string | undefined} A MIME type for `MediaRecorder`, or undefined to let it choose.
 */
export function recordingType(mediaType) {
  // Safari and every iOS browser report this vendor, even when they ask for a desktop site.
  const isWebKit = navigator.vendor === "Apple Computer, Inc.";
  return (isWebKit ? [MP4, WEBM] : [WEBM, MP4]).map((types) => types[mediaType]).find((type) => MediaRecorder.isTypeSupported(type));
}
