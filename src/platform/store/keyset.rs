//! Builds the SQL for a list that can be paged in both directions.

use crate::types::{Cursor, Direction};

/// A list's order: by a number and then a unique name, or by the name alone.
#[derive(Clone, Copy)]
pub struct Keyset {
    pub number: Option<&'static str>,
    pub name: &'static str,
    pub is_descending: bool,
}

impl Keyset {
    /// Returns the end of a query, starting with the last condition of its `WHERE` clause. `$1` must be
    /// the cursor's number, `$2` the cursor's [`Cursor::name`], and `$3` the number of rows.
    pub fn clauses(self, cursor: &Cursor) -> String {
        let Self { number, name, is_descending } = self;
        let is_backward = cursor.direction() == Direction::Backward;
        let (beyond, order) =
            if is_descending == is_backward { (">", "ASC") } else { ("<", "DESC") };
        let condition = match number {
            _ if cursor.is_start() => "TRUE".to_owned(),
            // SQLite needs the first comparison to use an index on an expression.
            Some(number) => {
                format!("{number} {beyond}= $1 AND ({number}, {name}) {beyond} ($1, $2)")
            }
            None => format!("{name} {beyond} $2"),
        };
        let by_number = number.map(|number| format!("{number} {order}, ")).unwrap_or_default();
        format!("{condition} ORDER BY {by_number}{name} {order} LIMIT $3")
    }
}
