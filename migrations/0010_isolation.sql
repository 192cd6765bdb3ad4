-- Garbage collection records a removal before it deletes a blob's file, so that it holds no lock while
-- it waits for the storage. The row outlives the removal, for uploads that overlapped it.
CREATE TABLE blob_removals (
    digest     TEXT   NOT NULL PRIMARY KEY,
    -- Random, and different for each removal.
    attempt    TEXT   NOT NULL,
    started_at BIGINT NOT NULL,
    finished   BIGINT NOT NULL
);
CREATE INDEX blob_removals_by_age ON blob_removals (started_at);

-- When `fsck` or a read found the blob's file missing or damaged. NULL once it is pushed again.
ALTER TABLE blobs ADD COLUMN damaged_at BIGINT;
CREATE INDEX blobs_damaged ON blobs (digest) WHERE damaged_at IS NOT NULL;

-- A deleted repository keeps its row, under a random name, until a job has removed its content.
ALTER TABLE repositories ADD COLUMN deleted_at BIGINT;
-- 0 for a deleted repository, and for one whose first push has stored blobs but no manifest.
ALTER TABLE repositories ADD COLUMN is_listed BIGINT NOT NULL DEFAULT 1;

-- A manifest with no content is a placeholder for one whose references are being written or deleted.
CREATE INDEX manifests_placeholders ON manifests (repository_id, digest) WHERE length(content) = 0;

-- What the incident counts towards its owner's metadata quota. The default is the charge for an empty
-- incident.
ALTER TABLE incidents ADD COLUMN metadata_bytes BIGINT NOT NULL DEFAULT 4096;
UPDATE incidents SET metadata_bytes = 0 WHERE deletion_state = 'deleted';
-- The number of the incident's chunks that are under 1 KiB.
ALTER TABLE incidents ADD COLUMN small_chunks BIGINT NOT NULL DEFAULT 0;
CREATE INDEX incidents_usage ON incidents (owner_id, total_bytes, small_chunks, metadata_bytes)
    WHERE metadata_bytes > 0;

-- Housekeeping deletes expired rows in batches, and must not scan a whole table for each batch.
CREATE INDEX sessions_by_expiry ON sessions (expires_at);
CREATE INDEX access_tokens_by_expiry ON access_tokens (expires_at) WHERE expires_at IS NOT NULL;
CREATE INDEX failed_attempts_by_expiry ON failed_attempts (window_ends);
CREATE INDEX challenges_by_expiry ON challenges (expires_at);
CREATE INDEX device_requests_by_expiry ON device_requests (expires_at);
CREATE INDEX spent_service_tokens_by_expiry ON spent_service_tokens (expires_at);
CREATE INDEX outbox_by_expiry ON outbox (expires_at);
CREATE INDEX staged_uploads_by_use ON staged_uploads (used_at);
CREATE INDEX deposit_uploads_by_expiry ON deposit_uploads (expires_at);
CREATE INDEX roster_events_by_age ON roster_events (at);

-- Deleting a stream checks these tables for rows that refer to it.
CREATE INDEX sharing_grants_by_stream ON sharing_grants (stream_id) WHERE stream_id IS NOT NULL;
CREATE INDEX wrapped_keys_by_stream ON wrapped_keys (stream_id) WHERE stream_id IS NOT NULL;

CREATE INDEX jobs_by_age ON jobs (created_at, id);

-- Without this, Postgres reads every account to leave the inactive ones out of an access list.
CREATE INDEX accounts_inactive ON accounts (id) WHERE state <> 'active';
