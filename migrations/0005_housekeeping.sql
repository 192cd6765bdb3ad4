-- Glob patterns between spaces, and rules as JSON.
ALTER TABLE repositories ADD COLUMN immutable_tags TEXT NOT NULL DEFAULT '';
ALTER TABLE repositories ADD COLUMN retention TEXT;

-- When it was last pushed, probed before a push, or left by a tag; and when it was last pulled.
-- Where nothing is known of pulls, it counts as pulled when that began to be noted.
ALTER TABLE manifests ADD COLUMN touched_at BIGINT NOT NULL DEFAULT 0;
ALTER TABLE manifests ADD COLUMN pulled_at BIGINT NOT NULL DEFAULT 0;
UPDATE manifests SET touched_at = created_at, pulled_at = (SELECT coalesce(max(at), 0) FROM audit_entries);
CREATE INDEX manifest_references_by_need ON manifest_references (repository_id, needs, digest);

-- So that a blob is counted once in a namespace, however many of its repositories link it.
ALTER TABLE repository_blobs ADD COLUMN namespace TEXT NOT NULL DEFAULT '';
UPDATE repository_blobs SET namespace = (SELECT namespace FROM repositories WHERE id = repository_id);
DROP INDEX repository_blobs_by_digest;
CREATE INDEX repository_blobs_by_digest ON repository_blobs (digest, namespace);

-- Bytes. NULL leaves the quota to the settings, and 0 means none.
ALTER TABLE namespaces ADD COLUMN quota BIGINT;
ALTER TABLE namespaces ADD COLUMN used BIGINT NOT NULL DEFAULT 0;
UPDATE namespaces SET used =
    (SELECT coalesce(sum(size), 0) FROM blobs WHERE digest IN (
         SELECT digest FROM repositories r JOIN repository_blobs ON repository_id = r.id
         WHERE r.namespace = namespaces.name))
    + (SELECT coalesce(sum(length(content)), 0) FROM repositories r JOIN manifests ON repository_id = r.id
       WHERE r.namespace = namespaces.name);
CREATE INDEX namespaces_by_use ON namespaces (used, name) WHERE used > 0 OR quota IS NOT NULL;

-- An upload is now its staged bytes and nothing else. Any under way must be started again.
DROP TABLE uploads;
DELETE FROM jobs WHERE kind = 'expire_upload';
