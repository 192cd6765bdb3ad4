-- A team's namespace also has personal = 1, so it does not become shared when the team is deleted.
-- for_team then stays 1, which lets a new team of the same name adopt the namespace.
ALTER TABLE namespaces ADD COLUMN for_team BIGINT NOT NULL DEFAULT 0;
-- The settings that the namespace's repositories inherit.
ALTER TABLE namespaces ADD COLUMN visibility TEXT;
ALTER TABLE namespaces ADD COLUMN retention TEXT;
ALTER TABLE namespaces ADD COLUMN immutable_tags TEXT;

-- repositories.visibility is always the visibility in force, because lists need an index on it.
ALTER TABLE repositories ADD COLUMN has_own_visibility BIGINT NOT NULL DEFAULT 0;
UPDATE repositories SET has_own_visibility = 1 WHERE visibility <> 'hold';
-- 1 if the repository has an empty list of immutable tags in place of its namespace's list.
ALTER TABLE repositories ADD COLUMN has_no_immutable_tags BIGINT NOT NULL DEFAULT 0;

CREATE TABLE teams (
    id          TEXT   NOT NULL PRIMARY KEY,
    name        TEXT   NOT NULL UNIQUE REFERENCES namespaces,
    description TEXT,
    created_at  BIGINT NOT NULL
);

CREATE TABLE team_members (
    id         TEXT   NOT NULL PRIMARY KEY,
    team_id    TEXT   NOT NULL REFERENCES teams ON DELETE CASCADE,
    account_id TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    -- A copy of the account's name, which never changes, so that one index gives the members in order.
    username   TEXT   NOT NULL,
    role       TEXT   NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    used_at    BIGINT,
    UNIQUE (team_id, username)
);
CREATE INDEX team_members_by_account ON team_members (account_id);
CREATE INDEX team_members_by_use ON team_members ((coalesce(used_at, created_at)), id);
CREATE INDEX team_members_for_ever ON team_members (created_at, id) WHERE expires_at IS NULL;

-- The robots that a team owns. A team cannot be deleted before its robots are.
CREATE TABLE team_robots (
    account_id TEXT NOT NULL PRIMARY KEY REFERENCES accounts ON DELETE CASCADE,
    team_id    TEXT NOT NULL REFERENCES teams
);
CREATE INDEX team_robots_by_team ON team_robots (team_id);

-- For a grant to a team, subject is the team's ID too. A grant on * has the namespace *.
ALTER TABLE repository_grants ADD COLUMN team_id TEXT REFERENCES teams ON DELETE CASCADE;
CREATE INDEX repository_grants_by_team ON repository_grants (team_id) WHERE team_id IS NOT NULL;

-- What the access file has declared. record_id tells the declared record from a later one that was
-- added by hand under the same name.
CREATE TABLE applied_items (
    item      TEXT NOT NULL PRIMARY KEY,
    record_id TEXT NOT NULL
);

-- Expired and revoked access tokens, kept for a while so that a refusal can name the token.
CREATE TABLE ended_tokens (
    id          TEXT   NOT NULL PRIMARY KEY,
    account_id  TEXT   NOT NULL REFERENCES accounts ON DELETE CASCADE,
    secret_hash BYTEA  NOT NULL UNIQUE,
    scopes      TEXT   NOT NULL,
    expires_at  BIGINT,
    ended_at    BIGINT NOT NULL
);
CREATE INDEX ended_tokens_by_account ON ended_tokens (account_id, ended_at);
CREATE INDEX ended_tokens_by_age ON ended_tokens (ended_at);

-- admin:metrics did nothing on an auditor's token, and an existing token must not gain by an upgrade.
ALTER TABLE access_tokens ADD COLUMN withheld_scopes TEXT NOT NULL DEFAULT '';
UPDATE access_tokens SET withheld_scopes = 'admin:metrics'
WHERE account_id IN (SELECT id FROM accounts WHERE role = 'auditor');

-- Search keys. They repeat what resource_id and detail say, and are not part of an entry's MAC.
ALTER TABLE audit_entries ADD COLUMN repository TEXT;
ALTER TABLE audit_entries ADD COLUMN image_tag TEXT;
UPDATE audit_entries SET repository = (SELECT name FROM repositories r WHERE r.id = resource_id)
WHERE resource_id IN (SELECT id FROM repositories WHERE deleted_at IS NULL);
-- The detail is name:tag, or name:tag@digest with a SHA-256 digest of 71 characters.
UPDATE audit_entries SET image_tag = substr(
    detail,
    length(repository) + 2,
    length(detail) - length(repository) - CASE WHEN detail LIKE '%@sha256:%' THEN 73 ELSE 1 END)
WHERE action IN ('manifest.push', 'manifest.delete', 'manifest.expire', 'tag.import')
    AND substr(detail, 1, length(repository) + 1) = repository || ':';
CREATE INDEX audit_entries_by_repository ON audit_entries (repository, at, id) WHERE repository IS NOT NULL;
CREATE INDEX audit_entries_by_tag ON audit_entries (image_tag, at, id) WHERE image_tag IS NOT NULL;
