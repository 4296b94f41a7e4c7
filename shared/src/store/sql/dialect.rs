//! Every piece of SQL that the two databases need written differently, each named for what it is for.

use super::Engine;

pub const QUEUE: &str = "delivery_queue";

/// What PostgreSQL's indexes of deliveries hold in place of the type.
const TYPE_AND_STATUS: &str = "hashtext(event_type || status)";

/// A text column, written so that the planner checks it on each row and never searches by its index.
pub fn unindexed_text(column: &str) -> String {
    format!("{column} || ''")
}

/// As `unindexed_text`, for a number.
pub fn unindexed_number(column: &str) -> String {
    format!("{column} + 0")
}

/// Writes SQL for one database, without telling which.
#[derive(Debug, Clone, Copy)]
pub struct Dialect(pub(super) Engine);

/// The newest deliveries of one status in one table.
pub struct Newest<'a> {
    pub table: &'a str,
    pub status: &'a str,
    /// The condition on `status`, `id` and `event_type`.
    pub rows: &'a str,
    /// The bound event type that `rows` asks for, if any.
    pub event_type: Option<&'a str>,
    /// The condition on the webhook `w`.
    pub webhooks: &'a str,
    pub limit: usize,
}

impl Dialect {
    /// `column = value`, written so that `ORDER BY column, …` can be met only by the index that starts with it.
    pub fn leading(self, column: &str, value: &str) -> String {
        self.0.pick(format!("{column} = {value}"), format!("{column} = ANY(ARRAY[{value}])"))
    }

    /// The condition that `column` is in a bracketed `subquery`, written so that the subquery runs first.
    pub fn among(self, column: &str, subquery: &str) -> String {
        self.0.pick(format!("{column} IN {subquery}"), format!("{column} = ANY(ARRAY{subquery})"))
    }

    /// Ends a `SELECT` so that nobody else changes the rows of `table`. A SQLite writer is alone anyway.
    pub fn lock_for_change(self, table: &str) -> String {
        self.0.pick(String::new(), format!("FOR UPDATE OF {table}"))
    }

    /// Ends a `SELECT` so that nobody deletes its rows.
    pub fn lock_against_deletion(self) -> &'static str {
        self.0.pick("", "FOR KEY SHARE")
    }

    pub fn greatest(self, values: &str) -> String {
        format!("{}({values})", self.0.pick("max", "greatest"))
    }

    pub fn contains(self, text: &str, part: &str) -> String {
        format!("{}({text}, {part}) > 0", self.0.pick("instr", "strpos"))
    }

    pub fn holds_bytes(self, bytes: &str, part: &str) -> String {
        self.0.pick(format!("instr({bytes}, {part}) > 0"), format!("position({part} IN {bytes}) > 0"))
    }

    /// A URL up to its query.
    pub fn before_query(self, url: &str) -> String {
        self.0.pick(format!("substr({url}, 1, instr({url} || '?', '?') - 1)"), format!("split_part({url}, '?', 1)"))
    }

    /// A column of the outbox as text, with a time in RFC 3339.
    pub fn outbox_text(self, column: &str) -> String {
        match (self.0, column) {
            (Engine::Postgres, "deliver_at" | "occurred_at") => format!("to_json({column}) #>> '{{}}'"),
            (Engine::Postgres, _) => format!("CAST({column} AS TEXT)"),
            (Engine::Sqlite, _) => column.to_owned(),
        }
    }

    /// A text's bytes. SQLite lets the platform store anything in any column, so its texts may not be UTF-8.
    pub fn bytes_of(self, text: &str) -> String {
        self.0.pick(format!("CAST({text} AS BLOB)"), format!("convert_to({text}, 'UTF8')"))
    }

    /// Follows `CROSS JOIN`: searches `table` once for each row before it, for those that meet `condition`.
    pub fn search_for_each(self, table: &str, alias: &str, condition: &str) -> String {
        self.0.pick(
            format!("{table} {alias} ON {condition}"),
            format!("LATERAL (SELECT * FROM {table} {alias} WHERE {condition} OFFSET 0) {alias}"),
        )
    }

    /// As `search_for_each`, for a range of the primary key. Without the order, any index that has `id` somewhere
    /// looks as good to a planner that takes the table for empty.
    pub fn search_ids_for_each(self, table: &str, alias: &str, range: &str) -> String {
        self.search_for_each(table, alias, &format!("{alias}.id {range} {}", self.0.pick("", "ORDER BY id")))
    }

    /// As `search_for_each`, for the one row whose `column` is `value`, by the unique index that starts with it.
    pub fn find_for_each(self, table: &str, alias: &str, (column, value): (&str, &str), rest: &str) -> String {
        let condition = format!("{} AND {rest}", self.leading(column, value));
        self.0.pick(
            format!("{table} {alias} ON {condition}"),
            format!("LATERAL (SELECT * FROM {table} WHERE {condition} ORDER BY {column} LIMIT 1) {alias}"),
        )
    }

    /// `FROM table WHERE`, for a search of deliveries by `webhook_number`.
    pub fn by_webhook(self, table: &str) -> String {
        format!("FROM {table} WHERE {}", self.every_part(table))
    }

    /// SQLite's indexes of the queue start with `delayed`, which keeps the rows for later apart.
    fn every_part(self, table: &str) -> &'static str {
        if self.0 == Engine::Sqlite && table == QUEUE { "delayed IN (0, 1) AND" } else { "" }
    }

    /// Selects the first delivery ids of the webhook `$1` that meet a condition on `status` and `id`.
    pub fn first_ids_of_webhook(self, table: &str, condition: &str, limit: usize) -> String {
        self.first_ids_of("$1", table, condition, limit)
    }

    pub fn first_ids_of(self, webhook: &str, table: &str, condition: &str, limit: usize) -> String {
        let (index, order) =
            self.0.pick((format!("INDEXED BY {table}_by_status"), "id"), (String::new(), "webhook_number, id"));
        let (parts, webhook) = (self.every_part(table), self.leading("webhook_number", webhook));
        format!("SELECT id FROM {table} {index} WHERE {parts} {webhook} AND {condition} ORDER BY {order} LIMIT {limit}")
    }

    /// Selects the event uids of the merchant `$1` that meet a condition on `listed.uid` and `type`, `ASC` or `DESC`.
    pub fn uids_of_merchant(self, condition: &str, direction: &str, limit: usize) -> String {
        self.uids_of("$1", condition, direction, limit)
    }

    pub fn uids_of(self, merchant: &str, condition: &str, direction: &str, limit: usize) -> String {
        let (table, first) =
            self.0.pick(("events_by_merchant", String::new()), ("events", format!("merchant_id {direction},")));
        let merchant = self.leading("merchant_id", merchant);
        format!(
            "SELECT uid FROM {table} listed WHERE {merchant} AND {condition} ORDER BY {first} uid {direction} LIMIT {limit}"
        )
    }

    /// Selects the newest ids across all webhooks, by the index of the type if there is one.
    pub fn newest_of_all(self, newest: &Newest<'_>) -> String {
        let Newest { table, rows, webhooks, limit, .. } = newest;
        let (same_type, order) = self.type_hash(newest).map_or_else(Default::default, |hash| {
            (format!("AND {}", self.leading(TYPE_AND_STATUS, &hash)), format!("{TYPE_AND_STATUS} DESC,"))
        });
        format!(
            "SELECT id FROM {table} WHERE {rows} {same_type}
                AND (SELECT {webhooks} FROM webhooks w WHERE w.number = webhook_number)
             ORDER BY {order} id DESC LIMIT {limit}"
        )
    }

    /// Selects at least the newest ids of a few webhooks, by a short walk of an index for each.
    pub fn newest_of_some(self, newest: &Newest<'_>) -> String {
        let Newest { table, rows, webhooks, limit, .. } = newest;
        match self.0 {
            Engine::Sqlite => format!(
                "SELECT id FROM {table} INDEXED BY {table}_by_status
                 WHERE {} webhook_number IN (SELECT number FROM webhooks w WHERE {webhooks}) AND {rows}
                 ORDER BY id DESC LIMIT {limit}",
                self.every_part(table)
            ),
            Engine::Postgres => format!(
                "SELECT d.id FROM webhooks w, LATERAL (SELECT id FROM {table} WHERE {} AND {rows} {}
                    ORDER BY webhook_number DESC, id DESC LIMIT {limit}) d WHERE {webhooks}",
                self.leading("webhook_number", "w.number"),
                self.type_hash(newest).map(|hash| format!("AND {TYPE_AND_STATUS} = {hash}")).unwrap_or_default()
            ),
        }
    }

    /// Selects the newest ids of test data, of one bound merchant or of all, by the indexes that hold nothing else.
    pub fn newest_tests(self, newest: &Newest<'_>, range: &str, merchant: Option<&str>) -> String {
        let Newest { table, status, event_type, webhooks, limit, .. } = newest;
        let (index, order) = merchant.map_or(("tests", ""), |_| ("tests_by_merchant", "merchant_id DESC,"));
        let mut rows = format!("NOT livemode AND {range} AND {} = '{status}'", unindexed_text("status"));
        rows.extend(merchant.map(|merchant| format!(" AND {}", self.leading("merchant_id", merchant))));
        rows.extend(event_type.map(|event_type| format!(" AND {} = {event_type}", unindexed_text("event_type"))));
        format!(
            "SELECT id FROM {table} {} WHERE {rows} AND (SELECT {webhooks} FROM webhooks w WHERE w.number = webhook_number)
             ORDER BY {order} id DESC LIMIT {limit}",
            self.0.pick(format!("INDEXED BY {table}_{index}"), String::new())
        )
    }

    fn type_hash(self, Newest { event_type, status, .. }: &Newest<'_>) -> Option<String> {
        event_type
            .filter(|_| self.0 == Engine::Postgres)
            .map(|event_type| format!("hashtext({event_type} || '{status}')"))
    }

    /// Whether the index entries of deleted rows stay until a vacuum, for readers to step over.
    pub fn keeps_dead_entries(self) -> bool {
        self.0 == Engine::Postgres
    }
}
