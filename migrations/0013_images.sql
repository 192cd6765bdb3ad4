ALTER TABLE repositories ADD COLUMN description TEXT;

CREATE TABLE repository_readmes (
    repository_id TEXT NOT NULL PRIMARY KEY REFERENCES repositories ON DELETE CASCADE,
    content       TEXT NOT NULL
);

-- NULL in a repository means its namespace's setting. signing_keys has one line for each key: the key's
-- SubjectPublicKeyInfo in base64, a space, and the key's name.
ALTER TABLE repositories ADD COLUMN signing_keys TEXT;
ALTER TABLE repositories ADD COLUMN require_signature BIGINT;
ALTER TABLE namespaces ADD COLUMN signing_keys TEXT;
ALTER TABLE namespaces ADD COLUMN require_signature BIGINT;

ALTER TABLE manifests ADD COLUMN pushed_by TEXT;
CREATE INDEX manifests_by_age ON manifests (repository_id, created_at, digest);

-- 1 for a tag such as sha256-<hex>.sig, while the image that it names is in the repository.
ALTER TABLE tags ADD COLUMN is_attached BIGINT NOT NULL DEFAULT 0;
UPDATE tags SET is_attached = 1
WHERE substr(name, 1, 7) = 'sha256-' AND substr(name, 72) IN ('', '.sig', '.att', '.sbom')
    AND EXISTS (
        SELECT 1 FROM manifests image
        WHERE image.repository_id = tags.repository_id AND image.digest = 'sha256:' || substr(tags.name, 8, 64)
            AND image.digest <> tags.digest AND length(image.content) > 0);

-- Running totals, so that a list of repositories never counts their content.
CREATE TABLE repository_totals (
    repository_id TEXT   NOT NULL PRIMARY KEY REFERENCES repositories ON DELETE CASCADE,
    -- A copy of the repository's name, which breaks ties in the indexes below.
    name          TEXT   NOT NULL,
    -- The tags that are not attached.
    tags          BIGINT NOT NULL DEFAULT 0,
    -- Rises whenever tags falls, so that a cached list of tag names can tell that it is stale.
    tag_removals  BIGINT NOT NULL DEFAULT 0,
    bytes         BIGINT NOT NULL DEFAULT 0,
    pulls         BIGINT NOT NULL DEFAULT 0,
    -- 0 until a tag is pushed.
    pushed_at     BIGINT NOT NULL DEFAULT 0,
    changed_at    BIGINT NOT NULL DEFAULT 0
);
INSERT INTO repository_totals (repository_id, name, tags, bytes, pushed_at)
SELECT id, name,
    (SELECT count(*) FROM tags WHERE repository_id = r.id AND is_attached = 0),
    (SELECT coalesce(sum(size), 0) FROM repository_blobs JOIN blobs USING (digest) WHERE repository_id = r.id),
    (SELECT coalesce(max(pushed_at), 0) FROM tags WHERE repository_id = r.id)
FROM repositories r WHERE deleted_at IS NULL;
CREATE INDEX repository_totals_by_push ON repository_totals ((-pushed_at), name);
CREATE INDEX repository_totals_by_pulls ON repository_totals ((-pulls), name);
CREATE INDEX repository_totals_by_size ON repository_totals ((-bytes), name);
CREATE INDEX repository_totals_by_change ON repository_totals (changed_at);

CREATE INDEX namespaces_over_quota ON namespaces (used, name) WHERE quota > 0 AND used > quota;

-- Every suffix of every repository's name, cut to 32 characters. A name contains some text if one of its
-- suffixes starts with that text, so a search is one range of this table's key.
CREATE TABLE name_suffixes (
    suffix TEXT NOT NULL,
    name   TEXT NOT NULL,
    PRIMARY KEY (suffix, name)
);
WITH RECURSIVE offsets (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM offsets WHERE n < 255)
INSERT INTO name_suffixes (suffix, name)
SELECT DISTINCT substr(name, n, 32), name FROM repositories CROSS JOIN offsets
WHERE deleted_at IS NULL AND n <= length(name);

CREATE INDEX repositories_listed ON repositories (visibility, name, id) WHERE is_listed = 1;

-- A tag's history. Many repositories have a tag of the same name, such as latest.
CREATE INDEX audit_entries_by_tag_and_resource ON audit_entries (resource_id, image_tag, at, id)
    WHERE image_tag IS NOT NULL;

-- An operator can activate a registration whose address was never confirmed.
ALTER TABLE accounts ADD COLUMN email_verified BIGINT NOT NULL DEFAULT 0;
UPDATE accounts SET email_verified = 1 WHERE email IS NOT NULL AND id IN (
    SELECT resource_id FROM audit_entries WHERE action = 'email.verify' AND outcome = 'allowed');
