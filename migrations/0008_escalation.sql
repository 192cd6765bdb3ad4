-- Where an account's alerts go, if it chose an address for that.
CREATE TABLE alert_addresses (
    account_id TEXT NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    address    TEXT NOT NULL
);

CREATE TABLE escalations (
    incident_id      TEXT   NOT NULL PRIMARY KEY REFERENCES incidents,
    trigger_kind     TEXT   NOT NULL,
    interval_seconds BIGINT,
    grace_seconds    BIGINT,
    state            TEXT   NOT NULL,
    -- When the reminder or the firing is due. NULL once it has fired or was cancelled.
    next_step_at     BIGINT,
    -- One of a flood that a device opened. It opens its grants, and alerts nobody.
    quiet            BIGINT NOT NULL,
    -- When the interval last began.
    started_at       BIGINT NOT NULL,
    fired_at         BIGINT
);
CREATE INDEX escalations_due ON escalations (next_step_at) WHERE next_step_at IS NOT NULL;

CREATE TABLE escalation_defaults (
    owner_id         TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    incident_mode    TEXT   NOT NULL,
    contact_ids      TEXT   NOT NULL,
    trigger_kind     TEXT   NOT NULL,
    interval_seconds BIGINT,
    grace_seconds    BIGINT,
    PRIMARY KEY (owner_id, incident_mode)
);

-- Apart from wrapped_keys, so that no route for those can deliver one. It goes with the account
-- that opted in, since there would be nobody left to veto.
CREATE TABLE escrowed_keys (
    incident_id  TEXT   NOT NULL PRIMARY KEY REFERENCES incidents,
    owner_id     TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    -- The owner's when they opted in. Whoever takes the account over later cannot change it.
    address      TEXT   NOT NULL,
    fingerprint  TEXT   NOT NULL,
    media_key_id TEXT   NOT NULL,
    ciphertext   TEXT   NOT NULL,
    created_at   BIGINT NOT NULL
);
CREATE INDEX escrowed_keys_by_owner ON escrowed_keys (owner_id);

-- The admins are no references: a request stays on record when their accounts are gone.
CREATE TABLE release_requests (
    id           TEXT   NOT NULL PRIMARY KEY,
    incident_id  TEXT   NOT NULL REFERENCES incidents,
    reason_code  TEXT   NOT NULL,
    requested_by TEXT   NOT NULL,
    approved_by  TEXT,
    -- open, vetoed or released. Expired follows from the time.
    state        TEXT   NOT NULL,
    -- The end of the waiting period. NULL until the owner has been told.
    opens_at     BIGINT,
    expires_at   BIGINT NOT NULL,
    created_at   BIGINT NOT NULL
);
CREATE INDEX release_requests_by_incident ON release_requests (incident_id, created_at, id);
CREATE INDEX release_requests_by_age ON release_requests (created_at, id);
