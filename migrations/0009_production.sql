-- Uploads under way in a bucket, which has neither locks nor appending. On a disk, a file is enough.
CREATE TABLE staged_uploads (
    id      TEXT   NOT NULL PRIMARY KEY,
    size    BIGINT NOT NULL,
    used_at BIGINT NOT NULL
);

-- Each is an object that is written once. Together they are the upload's bytes.
CREATE TABLE staged_segments (
    upload_id TEXT   NOT NULL REFERENCES staged_uploads ON DELETE CASCADE,
    start     BIGINT NOT NULL,
    size      BIGINT NOT NULL,
    object    TEXT   NOT NULL,
    PRIMARY KEY (upload_id, start)
);

-- One for each backup under way. While any lasts, no blob and no key is removed.
CREATE TABLE removal_pauses (
    id      TEXT   NOT NULL PRIMARY KEY,
    ends_at BIGINT NOT NULL
);

-- For the encryption keys. The one with the highest turn encrypts, and one with none only decrypts.
ALTER TABLE key_fingerprints ADD COLUMN turn BIGINT DEFAULT 0;
ALTER TABLE key_fingerprints ADD COLUMN created_at BIGINT NOT NULL DEFAULT 0;
