// Debian's Firefox, driven through WebDriver BiDi, with a fake camera, microphone and speaker.
// Playwright needs BiDi commands that Firefox ESR lacks, so this uses Puppeteer.
import { execSync } from "node:child_process";
import puppeteer from "puppeteer-core";

const FAKE_DEVICES = {
  "media.navigator.streams.fake": true,
  "media.navigator.permission.disabled": true,
  // Without a speaker, Firefox fails to play a recording that has no video.
  "media.cubeb.force_mock_context": true,
};

/** Puppeteer's profile already turns off updates, Safe Browsing and health reports. */
const NO_BACKGROUND_REQUESTS = {
  "app.normandy.enabled": false,
  "browser.region.network.url": "",
  "browser.region.update.enabled": false,
  "browser.topsites.contile.enabled": false,
  "datareporting.healthreport.documentServerURI": "",
  "datareporting.usage.uploadEnabled": false,
  "dom.push.connection.enabled": false,
  "extensions.blocklist.enabled": false,
  "extensions.systemAddon.update.enabled": false,
  "extensions.webservice.discoverURL": "",
  "network.captive-portal-service.enabled": false,
  "network.connectivity-service.enabled": false,
  "network.dns.disablePrefetch": true,
  "network.sntp.pools": "localhost",
  "network.trr.mode": 5,
  "services.settings.server": "data:,#remote-settings-dummy/v1",
  "telemetry.fog.test.localhost_port": -1,
  "toolkit.telemetry.server": "",
  "toolkit.telemetry.unified": false,
};

/** Firefox sends every request to `proxyPort`, except those for localhost. */
export function launchFirefox(proxyPort) {
  const proxy = {
    "network.proxy.type": 1,
    "network.proxy.allow_bypass": false,
    "network.proxy.failover_direct": false,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.http_port": proxyPort,
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.ssl_port": proxyPort,
  };
  return puppeteer.launch({
    browser: "firefox",
    executablePath: execSync("command -v firefox-esr", { encoding: "utf8" }).trim(),
    // A release build ignores `services.settings.server` without this variable.
    env: { ...process.env, MOZ_REMOTE_SETTINGS_DEVTOOLS: "1" },
    extraPrefsFirefox: { ...FAKE_DEVICES, ...NO_BACKGROUND_REQUESTS, ...proxy },
    timeout: 60_000,
  });
}
