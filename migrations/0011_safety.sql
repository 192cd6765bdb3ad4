ALTER TABLE accounts ADD COLUMN display_name TEXT;
-- An IANA name, for the times in emails.
ALTER TABLE accounts ADD COLUMN time_zone TEXT;
-- 1 while recovery codes stand in for a last factor that was removed with a lost device.
ALTER TABLE accounts ADD COLUMN factor_lost BIGINT NOT NULL DEFAULT 0;

-- The hash of the sign-in secret that a client derives from the account's recovery phrase.
CREATE TABLE recovery_phrases (
    account_id  TEXT   NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    secret_hash BYTEA  NOT NULL UNIQUE,
    created_at  BIGINT NOT NULL
);

-- Private keys that a client encrypted with a passkey or, if passkey_id is NULL, a recovery phrase.
CREATE TABLE sealed_keys (
    id         TEXT   NOT NULL PRIMARY KEY,
    account_id TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    passkey_id TEXT   REFERENCES passkeys ON DELETE CASCADE,
    public_key TEXT   NOT NULL,
    ciphertext TEXT   NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX sealed_keys_by_account ON sealed_keys (account_id, created_at, id);
CREATE INDEX sealed_keys_by_passkey ON sealed_keys (passkey_id) WHERE passkey_id IS NOT NULL;

CREATE TABLE devices (
    id         TEXT   NOT NULL PRIMARY KEY,
    account_id TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    -- The hash of the random value by which the device identifies itself, if it sent one.
    key_hash   BYTEA,
    label      TEXT,
    -- 1 if this migration created the row, so the device's other credentials are unknown.
    is_partial BIGINT NOT NULL DEFAULT 0,
    created_at BIGINT NOT NULL,
    -- The time of the latest sign-in.
    used_at    BIGINT NOT NULL,
    UNIQUE (account_id, key_hash)
);
CREATE INDEX devices_by_account ON devices (account_id, created_at, id);
CREATE INDEX devices_by_use ON devices (used_at);

-- The devices on which each passkey was created or used.
CREATE TABLE passkey_devices (
    device_id  TEXT NOT NULL REFERENCES devices ON DELETE CASCADE,
    passkey_id TEXT NOT NULL REFERENCES passkeys ON DELETE CASCADE,
    PRIMARY KEY (device_id, passkey_id)
);
CREATE INDEX passkey_devices_by_passkey ON passkey_devices (passkey_id);

-- These columns have no foreign key, because a backup copies tables in the order of their creation.
ALTER TABLE sessions ADD COLUMN device_id TEXT;
ALTER TABLE access_tokens ADD COLUMN device_id TEXT;
-- 1 if the device keeps the token, and 0 if the token was created there for use elsewhere.
ALTER TABLE access_tokens ADD COLUMN on_device BIGINT NOT NULL DEFAULT 0;
CREATE INDEX sessions_by_device ON sessions (device_id) WHERE device_id IS NOT NULL;
CREATE INDEX access_tokens_by_device ON access_tokens (device_id) WHERE device_id IS NOT NULL;

UPDATE sessions SET device_id = 'dev_' || substr(id, 5) WHERE carrier <> 'jwt';
UPDATE access_tokens SET device_id = 'dev_' || substr(id, 5), on_device = 1 WHERE scopes = 'incidents:capture';
INSERT INTO devices (id, account_id, label, is_partial, created_at, used_at)
    SELECT device_id, account_id, label, 1, created_at, created_at FROM sessions WHERE device_id IS NOT NULL
    UNION ALL
    SELECT device_id, account_id, label, 1, created_at, created_at FROM access_tokens WHERE device_id IS NOT NULL;

-- 1 if the device that opened the incident said that it has wrapped the media key for this grant's key.
ALTER TABLE sharing_grants ADD COLUMN key_promised BIGINT NOT NULL DEFAULT 0;

-- When the recording began, by the device's clock. created_at is when the server first heard of it.
ALTER TABLE incidents ADD COLUMN device_started_at BIGINT;
ALTER TABLE incidents ADD COLUMN practice BIGINT NOT NULL DEFAULT 0;

-- When the device took the readings, by its own clock.
ALTER TABLE checkins ADD COLUMN observed_at BIGINT;
CREATE INDEX checkins_by_fix ON checkins (incident_id, coalesce(observed_at, created_at), position)
    WHERE latitude IS NOT NULL;

-- The name by which the link's page refers to the incident's owner.
ALTER TABLE viewer_links ADD COLUMN shown_name TEXT;

CREATE TABLE contact_invitations (
    id            TEXT   NOT NULL PRIMARY KEY,
    owner_id      TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    -- NULL once the owner withdraws it.
    secret_hash   BYTEA  UNIQUE,
    -- The account that the link created or that accepted it. It is no reference, so that deleting the
    -- account does not make the link usable again.
    recipient_id  TEXT,
    -- Both are set on acceptance: the owner's copy of the contact's key, and the contact's MAC of it.
    public_key_id TEXT   REFERENCES public_keys ON DELETE CASCADE,
    proof         TEXT,
    created_at    BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL
);
CREATE INDEX contact_invitations_by_owner ON contact_invitations (owner_id, expires_at);
CREATE INDEX contact_invitations_by_key ON contact_invitations (public_key_id) WHERE public_key_id IS NOT NULL;
CREATE INDEX contact_invitations_by_expiry ON contact_invitations (expires_at) WHERE proof IS NULL;

-- Each owner's list of verified contacts, as JSON. Only the owner's key can create or check its MAC.
CREATE TABLE verified_lists (
    owner_id TEXT NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    content  TEXT NOT NULL
);
