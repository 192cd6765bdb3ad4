//! The SQL that differs between SQLite and Postgres.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Sqlite,
    Postgres,
}

impl Dialect {
    pub fn begin(self) -> &'static str {
        match self {
            // IMMEDIATE, because a deferred transaction that reads and then writes fails without
            // waiting if another process wrote in between.
            Self::Sqlite => "PRAGMA temp_store = FILE; BEGIN IMMEDIATE",
            // The timeout stops a disconnected node from holding locks that other nodes need.
            Self::Postgres => {
                "BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = '20s'"
            }
        }
    }

    /// Begins a transaction that reads a consistent snapshot of all tables while others write.
    pub fn begin_snapshot(self) -> &'static str {
        match self {
            Self::Sqlite => "BEGIN",
            Self::Postgres => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
        }
    }

    /// The query for the name and type of each column of the table `$1`.
    pub fn columns(self) -> &'static str {
        match self {
            Self::Sqlite => "SELECT name, lower(type) FROM pragma_table_info($1)",
            Self::Postgres => {
                "SELECT CAST(attname AS TEXT), format_type(atttypid, NULL) FROM pg_attribute
                 WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped"
            }
        }
    }

    /// The clause that lets an `INSERT` supply its own value for a serial key.
    pub fn override_serials_clause(self) -> &'static str {
        match self {
            Self::Sqlite => "",
            Self::Postgres => "OVERRIDING SYSTEM VALUE",
        }
    }

    /// The statement that advances each serial key's sequence past the explicitly inserted values.
    pub fn catch_up_serials(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some(
                "SELECT setval(pg_get_serial_sequence('audit_entries', 'id'), (SELECT max(id) FROM audit_entries)),
                     setval(pg_get_serial_sequence('checkins', 'position'), (SELECT max(position) FROM checkins))",
            ),
        }
    }

    /// The query that returns a line for each integrity problem. Postgres has its own tools for
    /// this.
    pub fn self_check(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => Some(
                "SELECT integrity_check FROM pragma_integrity_check WHERE integrity_check <> 'ok'
                 UNION ALL SELECT DISTINCT 'a row of ' || \"table\" || ' refers to one of ' || parent || ' that is gone'
                 FROM pragma_foreign_key_check",
            ),
            Self::Postgres => None,
        }
    }

    /// Begins the transaction for a group commit, if this database benefits from one. Temporary
    /// storage is in memory, because the savepoints would otherwise write more to a temporary file
    /// than the changes write to the WAL.
    pub fn begin_group(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => Some("PRAGMA temp_store = MEMORY; BEGIN IMMEDIATE"),
            // Postgres allows concurrent writers, and batches their fsyncs itself.
            Self::Postgres => None,
        }
    }

    /// The statement that takes a named lock. SQLite needs none, because its writes never overlap.
    pub fn lock(self) -> Option<&'static str> {
        match self {
            Self::Sqlite => None,
            Self::Postgres => Some("SELECT 1 FROM pg_advisory_xact_lock(hashtextextended($1, 0))"),
        }
    }

    /// Like [`Self::lock`], but first takes a shared lock that [`Self::lock_all_names`] excludes.
    pub fn lock_name(self) -> Option<&'static str> {
        self.lock().and(Some(
            "SELECT 1 FROM (SELECT pg_advisory_xact_lock(hashtextextended($1, 0))
             FROM pg_advisory_xact_lock_shared(1, 0)) AS locked",
        ))
    }

    pub fn lock_all_names(self) -> Option<&'static str> {
        self.lock().and(Some("SELECT 1 FROM pg_advisory_xact_lock(1, 0)"))
    }

    /// The statement that deletes at most `limit` of the rows that match `condition`.
    pub fn delete_at_most(self, limit: usize, table: &str, condition: &str) -> String {
        let rows = format!("FROM {table} WHERE {condition} LIMIT {limit}");
        match self {
            Self::Sqlite => format!("DELETE FROM {table} WHERE rowid IN (SELECT rowid {rows})"),
            Self::Postgres => format!(
                "DELETE FROM {table} WHERE ctid = ANY(ARRAY(SELECT ctid {rows} FOR UPDATE))"
            ),
        }
    }

    /// A join that looks up the rows of `table` for each row on its left, and so keeps their order. Postgres
    /// would otherwise choose from its estimates, which are poor for a search or for one large repository.
    /// The rest of the query may use only `columns`.
    pub fn lookup_join(self, table: &str, alias: &str, columns: &str, condition: &str) -> String {
        match self {
            Self::Sqlite => format!("CROSS JOIN {table} {alias} ON {condition}"),
            Self::Postgres => format!(
                "CROSS JOIN LATERAL (SELECT {columns} FROM {table} {alias} WHERE {condition} OFFSET 0) {alias}"
            ),
        }
    }

    /// The same as `IN (query)`, for a query that is known to return few rows.
    pub fn in_few(self, query: &str) -> String {
        match self {
            Self::Sqlite => format!("IN ({query})"),
            Self::Postgres => format!("= ANY(ARRAY({query}))"),
        }
    }

    /// A table with a row for each element of a JSON array of arrays. A row's first column is
    /// `value ->> 0`. Unlike `VALUES`, this is the same statement for any number of rows.
    pub fn json_rows(self, parameter: &str) -> String {
        match self {
            Self::Sqlite => format!("json_each({parameter})"),
            Self::Postgres => format!("jsonb_array_elements(CAST({parameter} AS JSONB))"),
        }
    }

    /// Turns a migration into this database's SQL.
    pub fn translate(self, migration: &str) -> String {
        match self {
            Self::Sqlite => migration
                .replace("SERIAL_KEY", "INTEGER PRIMARY KEY AUTOINCREMENT")
                .replace("BYTEA", "BLOB"),
            // Sort text by bytes, as SQLite does, whatever the database's locale.
            Self::Postgres => migration
                .replace("SERIAL_KEY", "BIGINT GENERATED ALWAYS AS IDENTITY PRIMARY KEY")
                .replace("TEXT", r#"TEXT COLLATE "C""#),
        }
    }
}
