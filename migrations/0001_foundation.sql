-- Written once for both databases: src/store/dialect.rs translates SERIAL_KEY, TEXT and BYTEA.
-- Times are milliseconds since 1970, flags are 0 or 1, and sets are words between spaces.

-- Each counter rises when the cached facts under it change, which is how other processes hear.
CREATE TABLE cache_epochs (
    slot  BIGINT NOT NULL PRIMARY KEY,
    epoch BIGINT NOT NULL
);

-- Ties this store to its key files, so that the wrong ones are refused rather than used.
CREATE TABLE key_fingerprints (
    name        TEXT NOT NULL PRIMARY KEY,
    fingerprint TEXT NOT NULL
);

CREATE TABLE jobs (
    id         TEXT   NOT NULL PRIMARY KEY,
    kind       TEXT   NOT NULL,
    subject    TEXT   NOT NULL,
    state      TEXT   NOT NULL,
    -- When a pending job is due, or when a running job's lease ends.
    run_at     BIGINT NOT NULL,
    attempts   BIGINT NOT NULL,
    last_error TEXT,
    created_at BIGINT NOT NULL,
    UNIQUE (kind, subject)
);
CREATE INDEX jobs_due ON jobs (run_at) WHERE state <> 'dead';

CREATE TABLE audit_entries (
    id            SERIAL_KEY,
    at            BIGINT NOT NULL,
    action        TEXT   NOT NULL,
    actor_id      TEXT   NOT NULL,
    actor_name    TEXT,
    role          TEXT,
    credential_id TEXT,
    resource_id   TEXT,
    grant_id      TEXT,
    outcome       TEXT   NOT NULL,
    reason        TEXT   NOT NULL,
    detail        TEXT,
    count         BIGINT NOT NULL,
    -- The writer's MAC of the columns above.
    tag           BYTEA  NOT NULL,
    -- The entry's place in the chain, and the MAC that holds it there; NULL until sealed.
    sequence      BIGINT,
    link          BYTEA
);
CREATE UNIQUE INDEX audit_entries_chain ON audit_entries (sequence) WHERE sequence IS NOT NULL;
CREATE INDEX audit_entries_unsealed ON audit_entries (id) WHERE sequence IS NULL;
CREATE INDEX audit_entries_by_actor ON audit_entries (actor_id, id);
CREATE INDEX audit_entries_by_action ON audit_entries (action, id);

CREATE TABLE accounts (
    id                  TEXT   NOT NULL PRIMARY KEY,
    username            TEXT   NOT NULL UNIQUE,
    role                TEXT   NOT NULL,
    state               TEXT   NOT NULL,
    robot               BIGINT NOT NULL,
    password_hash       TEXT,
    -- Rises to end everything that was obtained with the password.
    password_epoch      BIGINT NOT NULL DEFAULT 0,
    -- Set by an admin's reset, whatever the account's role requires.
    factor_setup_forced BIGINT NOT NULL DEFAULT 0,
    created_at          BIGINT NOT NULL
);
CREATE INDEX accounts_by_role ON accounts (role);

CREATE TABLE sessions (
    id          TEXT   NOT NULL PRIMARY KEY,
    account_id  TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    secret_hash BYTEA  NOT NULL UNIQUE,
    verified    BIGINT NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT NOT NULL
);
CREATE INDEX sessions_by_account ON sessions (account_id, created_at, id);

CREATE TABLE access_tokens (
    id          TEXT   NOT NULL PRIMARY KEY,
    account_id  TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    secret_hash BYTEA  NOT NULL UNIQUE,
    label       TEXT,
    scopes      TEXT   NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT
);
CREATE INDEX access_tokens_by_account ON access_tokens (account_id, created_at, id);

-- Seeds are encrypted. One that is pending becomes the factor when a code confirms it.
CREATE TABLE totp_factors (
    account_id   TEXT   NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    seed         BYTEA,
    pending_seed BYTEA,
    last_step    BIGINT NOT NULL
);

-- The key is a MAC, so neither a typed name nor an address is kept.
CREATE TABLE failed_attempts (
    counter     BYTEA  NOT NULL PRIMARY KEY,
    failures    BIGINT NOT NULL,
    window_ends BIGINT NOT NULL
);

-- The first parts of repository names. A row cannot go while a repository or a grant refers
-- to it, which is what stops a new account from taking over a namespace in use.
CREATE TABLE namespaces (
    name       TEXT   NOT NULL PRIMARY KEY,
    -- Stays 1 after the account is deleted, so its repositories do not become shared.
    personal   BIGINT NOT NULL,
    account_id TEXT   REFERENCES accounts ON DELETE SET NULL
);
CREATE INDEX namespaces_by_account ON namespaces (account_id);

CREATE TABLE hold (
    id                BIGINT NOT NULL PRIMARY KEY CHECK (id = 1),
    captain_id        TEXT   REFERENCES accounts,
    public            BIGINT NOT NULL,
    -- `hold.public` as the server was last started with it. It wins over `public`.
    configured_public BIGINT
);
INSERT INTO hold (id, public) VALUES (1, 0);

-- A subject is an account's ID, a DID or a handle pattern; their first characters tell them apart.
CREATE TABLE crew (
    id          TEXT   NOT NULL PRIMARY KEY,
    subject     TEXT   NOT NULL,
    account_id  TEXT   REFERENCES accounts ON DELETE CASCADE,
    role        TEXT   NOT NULL,
    permissions TEXT   NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT
);
CREATE UNIQUE INDEX crew_one_per_subject ON crew (subject) WHERE id <> 'allow-all';
CREATE INDEX crew_by_subject ON crew (subject);
CREATE INDEX crew_by_account ON crew (account_id);
CREATE INDEX crew_in_order ON crew (created_at, id);

CREATE TABLE barred (
    id         TEXT   NOT NULL PRIMARY KEY,
    subject    TEXT   NOT NULL UNIQUE,
    account_id TEXT   REFERENCES accounts ON DELETE CASCADE,
    reason     TEXT,
    created_at BIGINT NOT NULL,
    expires_at BIGINT
);
CREATE INDEX barred_by_account ON barred (account_id);
CREATE INDEX barred_in_order ON barred (created_at, id);

CREATE TABLE repositories (
    id         TEXT   NOT NULL PRIMARY KEY,
    name       TEXT   NOT NULL UNIQUE,
    namespace  TEXT   NOT NULL REFERENCES namespaces,
    visibility TEXT   NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX repositories_by_namespace ON repositories (namespace, name);

CREATE TABLE repository_grants (
    id         TEXT   NOT NULL PRIMARY KEY,
    repository TEXT   NOT NULL,
    namespace  TEXT   NOT NULL REFERENCES namespaces,
    subject    TEXT   NOT NULL,
    account_id TEXT   REFERENCES accounts ON DELETE CASCADE,
    actions    TEXT   NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT
);
CREATE INDEX repository_grants_by_namespace ON repository_grants (namespace);
CREATE INDEX repository_grants_by_account ON repository_grants (account_id);
CREATE INDEX repository_grants_in_order ON repository_grants (created_at, id);

CREATE TABLE blobs (
    digest     TEXT   NOT NULL PRIMARY KEY,
    size       BIGINT NOT NULL,
    created_at BIGINT NOT NULL
);

-- A blob is readable only through a repository that links it.
CREATE TABLE repository_blobs (
    repository_id TEXT   NOT NULL REFERENCES repositories ON DELETE CASCADE,
    digest        TEXT   NOT NULL REFERENCES blobs,
    linked_at     BIGINT NOT NULL,
    PRIMARY KEY (repository_id, digest)
);
CREATE INDEX repository_blobs_by_digest ON repository_blobs (digest);

-- An upload names its repository, which may not exist until the upload is complete.
CREATE TABLE uploads (
    id         TEXT   NOT NULL PRIMARY KEY,
    repository TEXT   NOT NULL,
    account_id TEXT   NOT NULL,
    algorithm  TEXT   NOT NULL,
    expires_at BIGINT NOT NULL
);

CREATE TABLE manifests (
    repository_id TEXT   NOT NULL REFERENCES repositories ON DELETE CASCADE,
    digest        TEXT   NOT NULL,
    media_type    TEXT   NOT NULL,
    subject       TEXT,
    artifact_type TEXT,
    created_at    BIGINT NOT NULL,
    content       BYTEA  NOT NULL,
    PRIMARY KEY (repository_id, digest)
);
CREATE INDEX manifests_by_subject ON manifests (repository_id, subject, digest)
    WHERE subject IS NOT NULL;

-- The blobs and manifests that each manifest needs.
CREATE TABLE manifest_references (
    repository_id TEXT NOT NULL,
    digest        TEXT NOT NULL,
    needs         TEXT NOT NULL,
    PRIMARY KEY (repository_id, digest, needs),
    FOREIGN KEY (repository_id, digest) REFERENCES manifests ON DELETE CASCADE
);

CREATE TABLE tags (
    repository_id TEXT   NOT NULL,
    name          TEXT   NOT NULL,
    digest        TEXT   NOT NULL,
    pushed_at     BIGINT NOT NULL,
    PRIMARY KEY (repository_id, name),
    FOREIGN KEY (repository_id, digest) REFERENCES manifests ON DELETE CASCADE
);
CREATE INDEX tags_by_manifest ON tags (repository_id, digest);
