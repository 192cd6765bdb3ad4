-- What the dashboard needs in order to cost the same however much there is.

-- One row for each measure and day (days since 1970, in UTC).
CREATE TABLE daily_figures (
    day     BIGINT NOT NULL,
    measure TEXT   NOT NULL,
    amount  BIGINT NOT NULL,
    PRIMARY KEY (day, measure)
);

CREATE TABLE oversight (
    id          BIGINT NOT NULL PRIMARY KEY CHECK (id = 1),
    -- The last audit entry that the figures and the used_at columns take account of.
    digested    BIGINT NOT NULL,
    counted_at  BIGINT NOT NULL,
    -- The last check of the audit chain. It is encrypted, so that a verdict cannot be forged.
    chain_check BYTEA
);
INSERT INTO oversight (id, digested, counted_at) VALUES (1, 0, 0);

ALTER TABLE crew ADD COLUMN used_at BIGINT;
ALTER TABLE repository_grants ADD COLUMN used_at BIGINT;
ALTER TABLE access_tokens ADD COLUMN used_at BIGINT;
CREATE INDEX crew_by_use ON crew ((coalesce(used_at, created_at)), id);
CREATE INDEX repository_grants_by_use ON repository_grants ((coalesce(used_at, created_at)), id);
CREATE INDEX access_tokens_by_use ON access_tokens ((coalesce(used_at, created_at)), id);
CREATE INDEX crew_for_ever ON crew (created_at, id) WHERE expires_at IS NULL;
CREATE INDEX repository_grants_for_ever ON repository_grants (created_at, id) WHERE expires_at IS NULL;
CREATE INDEX access_tokens_for_ever ON access_tokens (created_at, id) WHERE expires_at IS NULL;

CREATE INDEX crew_admins ON crew (account_id) WHERE role = 'admin';
CREATE INDEX repositories_by_visibility ON repositories (visibility, name);
CREATE INDEX tags_by_age ON tags (repository_id, pushed_at, name);
CREATE INDEX jobs_by_state ON jobs (state, created_at, id);
CREATE INDEX incidents_unowned ON incidents (created_at, id) WHERE owner_id IS NULL AND deletion_state IS NULL;

-- Each filter of the audit log has an index that is in the order of the answer.
DROP INDEX audit_entries_by_actor;
DROP INDEX audit_entries_by_action;
CREATE INDEX audit_entries_by_time ON audit_entries (at, id);
CREATE INDEX audit_entries_by_actor ON audit_entries (actor_id, at, id);
CREATE INDEX audit_entries_by_name ON audit_entries (actor_name, at, id);
CREATE INDEX audit_entries_by_action ON audit_entries (action, at, id);
CREATE INDEX audit_entries_by_actor_action ON audit_entries (actor_id, action, at, id);
CREATE INDEX audit_entries_by_name_action ON audit_entries (actor_name, action, at, id);
CREATE INDEX audit_entries_denied ON audit_entries (at, id) WHERE outcome = 'denied';
CREATE INDEX audit_entries_denied_by_action ON audit_entries (action, at, id) WHERE outcome = 'denied';
CREATE INDEX audit_entries_denied_by_actor ON audit_entries (actor_id, at, id) WHERE outcome = 'denied';
CREATE INDEX audit_entries_denied_by_name ON audit_entries (actor_name, at, id) WHERE outcome = 'denied';
