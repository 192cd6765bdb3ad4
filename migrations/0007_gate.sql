-- Names from the gate's policy file, between spaces.
ALTER TABLE accounts ADD COLUMN gate_roles TEXT NOT NULL DEFAULT '';
CREATE INDEX accounts_with_gate_roles ON accounts (username) WHERE gate_roles <> '';
-- When its PDS last vouched for its DID.
ALTER TABLE accounts ADD COLUMN did_checked_at BIGINT NOT NULL DEFAULT 0;

-- How and when it last proved itself, and sixteen bits of a MAC of the network that it did that from.
ALTER TABLE sessions ADD COLUMN way TEXT NOT NULL DEFAULT 'password';
ALTER TABLE sessions ADD COLUMN way_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE sessions ADD COLUMN network BIGINT NOT NULL DEFAULT -1;
UPDATE sessions SET way_at = created_at;

-- A family of JWTs is a session whose secret is its newest refresh token.
ALTER TABLE sessions ADD COLUMN parent_id TEXT;
-- Of the part that all its refresh tokens share, by which a spent one is known.
ALTER TABLE sessions ADD COLUMN family_hash BYTEA;
-- Those that were asked for; NULL for all.
ALTER TABLE sessions ADD COLUMN scope TEXT;
CREATE UNIQUE INDEX sessions_by_family ON sessions (family_hash) WHERE family_hash IS NOT NULL;

CREATE TABLE jwt_keys (
    number     BIGINT NOT NULL PRIMARY KEY,
    sealed     BYTEA  NOT NULL,
    created_at BIGINT NOT NULL,
    retired_at BIGINT
);

ALTER TABLE audit_entries ADD COLUMN trust_score BIGINT;
ALTER TABLE audit_entries ADD COLUMN trust_parts TEXT;

-- Something of a guarded application's, on which its owner gives roles.
CREATE TABLE gate_resources (
    id         TEXT   NOT NULL PRIMARY KEY,
    name       TEXT   NOT NULL UNIQUE,
    owner_id   TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    created_at BIGINT NOT NULL
);
CREATE INDEX gate_resources_by_owner ON gate_resources (owner_id, created_at, id);

CREATE TABLE role_grants (
    id          TEXT   NOT NULL PRIMARY KEY,
    resource_id TEXT   NOT NULL REFERENCES gate_resources ON DELETE CASCADE,
    -- An account's ID, or a DID.
    subject     TEXT   NOT NULL,
    account_id  TEXT   REFERENCES accounts ON DELETE CASCADE,
    role        TEXT   NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT,
    UNIQUE (resource_id, subject, role)
);
CREATE INDEX role_grants_by_subject ON role_grants (subject);
CREATE INDEX role_grants_by_account ON role_grants (account_id);
CREATE INDEX role_grants_in_order ON role_grants (resource_id, created_at, id);
