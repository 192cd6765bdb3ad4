-- The handle is the one that was verified at the last sign-in. It is for showing, and decides nothing.
ALTER TABLE accounts ADD COLUMN did TEXT;
ALTER TABLE accounts ADD COLUMN handle TEXT;
-- Whether its profile at its PDS should name this hold.
ALTER TABLE accounts ADD COLUMN is_default_hold BIGINT NOT NULL DEFAULT 0;
CREATE UNIQUE INDEX accounts_by_did ON accounts (did) WHERE did IS NOT NULL;
CREATE INDEX accounts_by_handle ON accounts (handle) WHERE handle IS NOT NULL;
CREATE INDEX repository_grants_by_subject ON repository_grants (subject);
CREATE INDEX crew_admins_by_subject ON crew (subject) WHERE role = 'admin';

-- Set when it is asked for while it runs, since it may already have read what has changed.
ALTER TABLE jobs ADD COLUMN again BIGINT NOT NULL DEFAULT 0;

-- The key that putRecord chose, where the subject does not give one.
ALTER TABLE crew ADD COLUMN record_key TEXT;
ALTER TABLE barred ADD COLUMN record_key TEXT;

-- The head of the hold's signed repository. It holds all that a host command needs to extend it.
CREATE TABLE roster (
    id            BIGINT NOT NULL PRIMARY KEY CHECK (id = 1),
    state         TEXT   NOT NULL,
    did           TEXT   NOT NULL,
    public_key    TEXT   NOT NULL,
    region        TEXT,
    provider      TEXT,
    deployed_at   BIGINT NOT NULL,
    signed_commit BYTEA  NOT NULL,
    -- Of the last event.
    sequence      BIGINT NOT NULL
);

CREATE TABLE roster_records (
    path      TEXT NOT NULL PRIMARY KEY,
    cid       TEXT NOT NULL,
    -- The DID or pattern that it is about, and the row of crew or barred that it shows.
    subject   TEXT NOT NULL,
    record_id TEXT NOT NULL
);
CREATE INDEX roster_records_by_subject ON roster_records (subject);
CREATE INDEX roster_records_by_cid ON roster_records (cid);

-- Records and tree nodes. One that a commit replaced stays a while, for the exports under way.
CREATE TABLE roster_blocks (
    cid        TEXT  NOT NULL PRIMARY KEY,
    content    BYTEA NOT NULL,
    dropped_at BIGINT
);
CREATE INDEX roster_blocks_dropped ON roster_blocks (dropped_at) WHERE dropped_at IS NOT NULL;

CREATE TABLE roster_events (
    sequence BIGINT NOT NULL PRIMARY KEY,
    at       BIGINT NOT NULL,
    frame    BYTEA  NOT NULL
);

CREATE TABLE spent_service_tokens (
    mac        BYTEA  NOT NULL PRIMARY KEY,
    expires_at BIGINT NOT NULL
);

-- Layers that other front ends keep here. A depositor is an account's ID, or else a DID.
CREATE TABLE deposits (
    digest     TEXT   NOT NULL REFERENCES blobs,
    depositor  TEXT   NOT NULL,
    created_at BIGINT NOT NULL,
    PRIMARY KEY (digest, depositor)
);
CREATE INDEX deposits_by_depositor ON deposits (depositor);

CREATE TABLE deposit_uploads (
    id         TEXT   NOT NULL PRIMARY KEY,
    depositor  TEXT   NOT NULL,
    digest     TEXT,
    expires_at BIGINT NOT NULL
);
CREATE INDEX deposit_uploads_by_depositor ON deposit_uploads (depositor);

CREATE TABLE deposit_parts (
    upload_id TEXT   NOT NULL REFERENCES deposit_uploads ON DELETE CASCADE,
    number    BIGINT NOT NULL,
    -- Where its bytes are staged.
    place     TEXT   NOT NULL,
    size      BIGINT NOT NULL,
    etag      TEXT   NOT NULL,
    PRIMARY KEY (upload_id, number)
);

-- One outlives the link to its account, until the records that were written with it are removed.
CREATE TABLE oauth_sessions (
    did          TEXT   NOT NULL PRIMARY KEY,
    -- A hash of the client's ID, key and scopes. Under any others it is of no use.
    client       TEXT   NOT NULL,
    sealed       BYTEA  NOT NULL,
    -- Random, and new with each pair of tokens.
    version      TEXT   NOT NULL,
    renew_at     BIGINT NOT NULL,
    -- While one process spends the refresh token.
    locked_until BIGINT NOT NULL
);

-- What is, or may be, at each person's PDS. A row is made before its record is written.
CREATE TABLE pds_records (
    did           TEXT NOT NULL,
    kind          TEXT NOT NULL,
    record_key    TEXT NOT NULL,
    repository_id TEXT NOT NULL,
    -- A digest or a tag.
    item          TEXT NOT NULL,
    -- What the record was made from; empty until the PDS has answered.
    version       TEXT NOT NULL,
    PRIMARY KEY (did, kind, record_key)
);
CREATE INDEX pds_records_by_repository ON pds_records (repository_id, did, item);

CREATE TABLE stars (
    account_id    TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    repository_id TEXT   NOT NULL REFERENCES repositories ON DELETE CASCADE,
    created_at    BIGINT NOT NULL,
    PRIMARY KEY (account_id, repository_id)
);
CREATE INDEX stars_by_repository ON stars (repository_id);
