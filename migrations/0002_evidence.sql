-- A deleted incident keeps its row, emptied, so that its deletion can still be asked after.
CREATE TABLE incidents (
    id                    TEXT   NOT NULL PRIMARY KEY,
    owner_id              TEXT   REFERENCES accounts ON DELETE SET NULL,
    -- The capture device that opened it, and so may add to it.
    device_id             TEXT,
    client_label          TEXT,
    notes                 TEXT,
    incident_mode         TEXT,
    capture_profile       TEXT,
    escalation_policy     TEXT,
    sharing_state         TEXT,
    status                TEXT   NOT NULL,
    total_bytes           BIGINT NOT NULL DEFAULT 0,
    created_at            BIGINT NOT NULL,
    updated_at            BIGINT NOT NULL,
    closed_at             BIGINT,
    -- When an operator decided to leave it without an owner.
    reviewed_at           BIGINT,
    -- NULL until a deletion is asked for.
    deletion_state        TEXT,
    deletion_source       TEXT,
    deletion_reason       TEXT,
    deletion_requested_at BIGINT
);
CREATE INDEX incidents_by_owner ON incidents (owner_id, created_at, id);
CREATE INDEX incidents_by_closing ON incidents (closed_at) WHERE deletion_state IS NULL;

-- The counts are kept here, so that nothing has to go through a stream's chunks to know them.
CREATE TABLE streams (
    id             TEXT   NOT NULL PRIMARY KEY,
    incident_id    TEXT   NOT NULL REFERENCES incidents,
    media_type     TEXT   NOT NULL,
    label          TEXT,
    status         TEXT   NOT NULL,
    failure_reason TEXT,
    chunk_count    BIGINT NOT NULL DEFAULT 0,
    highest_index  BIGINT NOT NULL DEFAULT 0,
    total_bytes    BIGINT NOT NULL DEFAULT 0,
    last_chunk_at  BIGINT,
    created_at     BIGINT NOT NULL,
    updated_at     BIGINT NOT NULL
);
CREATE INDEX streams_by_incident ON streams (incident_id, created_at, id);

CREATE TABLE chunks (
    incident_id       TEXT   NOT NULL,
    stream_id         TEXT   NOT NULL REFERENCES streams,
    chunk_index       BIGINT NOT NULL,
    id                TEXT   NOT NULL,
    -- It was the nth to arrive in its stream. A bundle holds those up to the count that it began with.
    arrival           BIGINT NOT NULL,
    media_type        TEXT   NOT NULL,
    byte_size         BIGINT NOT NULL,
    sha256_hex        TEXT   NOT NULL,
    -- A ZIP wants this ahead of the bytes.
    crc32             BIGINT NOT NULL,
    started_at        BIGINT NOT NULL,
    ended_at          BIGINT NOT NULL,
    original_filename TEXT,
    idempotency_hash  BYTEA,
    created_at        BIGINT NOT NULL,
    PRIMARY KEY (incident_id, stream_id, chunk_index),
    UNIQUE (incident_id, idempotency_hash)
);
CREATE INDEX chunks_by_stream ON chunks (stream_id);

CREATE TABLE checkins (
    position               SERIAL_KEY,
    id                     TEXT   NOT NULL,
    incident_id            TEXT   NOT NULL REFERENCES incidents,
    device_battery_percent BIGINT,
    device_network         TEXT,
    latitude               DOUBLE PRECISION,
    longitude              DOUBLE PRECISION,
    accuracy_meters        DOUBLE PRECISION,
    created_at             BIGINT NOT NULL
);
CREATE INDEX checkins_by_incident ON checkins (incident_id, position);
CREATE INDEX checkins_with_location ON checkins (incident_id, position) WHERE latitude IS NOT NULL;

CREATE TABLE viewer_links (
    id          TEXT   NOT NULL PRIMARY KEY,
    incident_id TEXT   NOT NULL REFERENCES incidents,
    -- Who made it. A link goes with that account, and does not pass to a new owner.
    owner_id    TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    secret_hash BYTEA  NOT NULL UNIQUE,
    label       TEXT,
    live        BIGINT NOT NULL,
    created_at  BIGINT NOT NULL,
    expires_at  BIGINT,
    revoked_at  BIGINT
);
CREATE INDEX viewer_links_by_incident ON viewer_links (incident_id, created_at, id);
CREATE INDEX viewer_links_by_owner ON viewer_links (owner_id);

CREATE TABLE relationships (
    id            TEXT   NOT NULL PRIMARY KEY,
    owner_id      TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    recipient_id  TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    display_label TEXT,
    state         TEXT   NOT NULL,
    created_at    BIGINT NOT NULL,
    updated_at    BIGINT NOT NULL
);
CREATE UNIQUE INDEX relationships_one_at_a_time ON relationships (owner_id, recipient_id)
    WHERE state IN ('pending_invite', 'active');
CREATE INDEX relationships_by_owner ON relationships (owner_id);
CREATE INDEX relationships_by_recipient ON relationships (recipient_id);

-- An account's own keys have no contact_id. The rest are what it believes its contacts' keys are.
CREATE TABLE public_keys (
    id                 TEXT   NOT NULL PRIMARY KEY,
    owner_id           TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    contact_id         TEXT,
    recipient_id       TEXT   REFERENCES accounts ON DELETE SET NULL,
    version            BIGINT NOT NULL,
    display_label      TEXT,
    wrapping_algorithm TEXT   NOT NULL,
    public_key         TEXT   NOT NULL,
    fingerprint        TEXT,
    state              TEXT   NOT NULL,
    created_at         BIGINT NOT NULL,
    updated_at         BIGINT NOT NULL
);
CREATE INDEX public_keys_by_owner ON public_keys (owner_id, created_at, id);
CREATE INDEX public_keys_by_recipient ON public_keys (recipient_id);

-- The state is dormant, active or revoked. Expired and superseded follow from the time and the key.
CREATE TABLE sharing_grants (
    id            TEXT   NOT NULL PRIMARY KEY,
    incident_id   TEXT   NOT NULL REFERENCES incidents,
    stream_id     TEXT   REFERENCES streams,
    public_key_id TEXT   NOT NULL REFERENCES public_keys ON DELETE CASCADE,
    data_class    TEXT   NOT NULL,
    activation    TEXT   NOT NULL,
    state         TEXT   NOT NULL,
    created_at    BIGINT NOT NULL,
    expires_at    BIGINT
);
CREATE INDEX sharing_grants_by_incident ON sharing_grants (incident_id, created_at, id);
CREATE INDEX sharing_grants_by_key ON sharing_grants (public_key_id);

CREATE TABLE wrapped_keys (
    id                 TEXT   NOT NULL PRIMARY KEY,
    incident_id        TEXT   NOT NULL REFERENCES incidents,
    stream_id          TEXT   REFERENCES streams,
    -- Neither is a reference: the keys must outlast the owner's account, as the evidence does.
    grant_id           TEXT,
    recipient_key_id   TEXT,
    media_key_id       TEXT   NOT NULL,
    wrapping_algorithm TEXT   NOT NULL,
    algorithm_version  TEXT,
    -- Erased when it is revoked.
    ciphertext         TEXT,
    metadata           TEXT,
    state              TEXT   NOT NULL,
    created_at         BIGINT NOT NULL
);
CREATE INDEX wrapped_keys_by_incident ON wrapped_keys (incident_id, created_at, id);

CREATE INDEX audit_entries_by_resource ON audit_entries (resource_id, action, id);
