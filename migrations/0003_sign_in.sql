-- Set by registration, in lower case.
ALTER TABLE accounts ADD COLUMN email TEXT;
CREATE UNIQUE INDEX accounts_by_email ON accounts (email) WHERE email IS NOT NULL;

ALTER TABLE sessions ADD COLUMN carrier TEXT NOT NULL DEFAULT 'bearer';
ALTER TABLE sessions ADD COLUMN label TEXT;
-- When it last proved a factor itself.
ALTER TABLE sessions ADD COLUMN proved_at BIGINT NOT NULL DEFAULT 0;
-- Whether another session let it in, by the device flow.
ALTER TABLE sessions ADD COLUMN approved BIGINT NOT NULL DEFAULT 0;

-- Only the session that asked for a pending seed is shown it again.
ALTER TABLE totp_factors ADD COLUMN pending_session_id TEXT;

CREATE TABLE passkeys (
    id            TEXT   NOT NULL PRIMARY KEY,
    account_id    TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    -- The host name that the authenticator bound it to.
    site          TEXT   NOT NULL,
    credential_id BYTEA  NOT NULL UNIQUE,
    -- The public key, counter and flags, as JSON.
    credential    TEXT   NOT NULL,
    -- Whether it checked a PIN or a fingerprint when it was added, and so may be the only step.
    verifies_user BIGINT NOT NULL,
    label         TEXT,
    created_at    BIGINT NOT NULL,
    used_at       BIGINT
);
CREATE INDEX passkeys_by_account ON passkeys (account_id, created_at, id);

CREATE TABLE email_factors (
    account_id TEXT NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    address    TEXT NOT NULL
);

CREATE TABLE recovery_codes (
    account_id TEXT  NOT NULL REFERENCES accounts ON DELETE CASCADE,
    mac        BYTEA NOT NULL,
    PRIMARY KEY (account_id, mac)
);

-- Things that are answered once: mailed links and codes, and passkey ceremonies.
CREATE TABLE challenges (
    mac        BYTEA  NOT NULL PRIMARY KEY,
    purpose    TEXT   NOT NULL,
    account_id TEXT   REFERENCES accounts ON DELETE CASCADE,
    sealed     BYTEA  NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX challenges_by_account ON challenges (account_id, purpose);

-- RFC 8628. The codes and the network address are kept as MACs.
CREATE TABLE device_requests (
    device_code BYTEA  NOT NULL PRIMARY KEY,
    user_code   BYTEA  NOT NULL UNIQUE,
    address     BYTEA  NOT NULL,
    label       TEXT,
    -- Empty when it asks for a session.
    scopes      TEXT   NOT NULL,
    state       TEXT   NOT NULL,
    -- The session that answered. What it approved goes when it does.
    session_id  TEXT   REFERENCES sessions ON DELETE CASCADE,
    polled_at   BIGINT NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT NOT NULL
);
CREATE INDEX device_requests_by_session ON device_requests (session_id);

-- Mail that is waiting for its job. It holds links and codes, so it is encrypted.
CREATE TABLE outbox (
    id         TEXT   NOT NULL PRIMARY KEY,
    sealed     BYTEA  NOT NULL,
    expires_at BIGINT NOT NULL
);
