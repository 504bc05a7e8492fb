//! Random scans, aggregates, top-k queries and joins.

use arrow::array::{Array, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use rand::prelude::*;

use super::table::{FLAT, ROWS};
use crate::support::rows;

pub(super) struct Generator<'a> {
    rng: StdRng,
    table: &'a RecordBatch,
    /// Columns take turns, so that even a short run tests every type.
    turn: usize,
    /// What it joins and groups on.
    pub(super) keys: Vec<&'static str>,
}

/// Join and grouping keys. Floats are left out: whether -0 equals 0 there is not settled.
pub(super) const KEYS: [&str; 14] = [
    "flag",
    "i8",
    "i16",
    "i32",
    "i64",
    "u8",
    "u64",
    "small_decimal",
    "large_decimal",
    "day",
    "moment",
    "word",
    "category",
    "blob",
];

impl<'a> Generator<'a> {
    pub(super) fn new(rng: StdRng, table: &'a RecordBatch) -> Self {
        Self { rng, table, turn: 0, keys: KEYS.into() }
    }

    /// A query over `{t}`, and whether the order of its rows is fixed. The kinds take turns.
    pub(super) fn query(&mut self, number: u64) -> (String, bool) {
        let predicate = self.predicate((number / 5) as u32 % 4);
        match number % 5 {
            0 | 1 => (self.scan(&predicate), false),
            2 => (self.aggregate(&predicate), false),
            3 => (self.top(&predicate), true),
            _ => (self.join(&predicate), false),
        }
    }

    fn scan(&mut self, predicate: &str) -> String {
        let (id, columns) = (self.pick(&["id, ", ""]), self.outputs(predicate));
        format!("select {id}{columns} from {{t}} where {predicate}")
    }

    fn aggregate(&mut self, predicate: &str) -> String {
        let computed = ["id % 7", "extract(year from day)", "upper(word)", "pair.x"];
        let mut columns: Vec<String> = (0..self.rng.random_range(0..3))
            .map(|at| match self.rng.random_range(0..4) {
                0 => format!("{} as key{at}", self.pick(&computed)),
                1 => format!("{} as key{at}", self.key()),
                _ => format!("{} as key{at}", self.pick(&["flag", "i16", "word"])),
            })
            .collect();
        let grouping = if columns.is_empty() { "" } else { " group by all" };
        for at in 0..self.rng.random_range(1..4) {
            let (any, key) = (FLAT.choose(&mut self.rng).unwrap().0, self.pick(&KEYS));
            let number = self.pick(&["i8", "i32", "u32", "f64", "small_decimal", "large_decimal"]);
            let calls = [
                "count(*)".into(),
                format!("count({any})"),
                format!("count(distinct {key})"),
                format!("min({key})"),
                format!("max({key})"),
                format!("sum({number})"),
                format!("avg({number})"),
                format!("sum({number} * (1 - i16))"),
                format!("sum({number}) filter (where {})", self.test()),
                "bool_and(flag)".into(),
            ];
            columns.push(format!("{} as value{at}", calls.choose(&mut self.rng).unwrap()));
        }
        format!("select {} from {{t}}{}{grouping}", columns.join(", "), self.maybe_where(predicate))
    }

    fn top(&mut self, predicate: &str) -> String {
        let mut keys = Vec::new();
        for _ in 0..self.rng.random_range(1..3) {
            let (any, computed) =
                (FLAT.choose(&mut self.rng).unwrap().0, self.pick(&["-id", "i8 + u16"]));
            let key = if self.rng.random_ratio(1, 5) { computed } else { any };
            keys.push(format!(
                "{key} {} nulls {}",
                self.pick(&["asc", "desc"]),
                self.pick(&["first", "last"])
            ));
        }
        let (columns, filter) = (self.outputs(predicate), self.maybe_where(predicate));
        let limit = self.pick(&["1", "10", "10 offset 25", "600"]);
        format!(
            "select id, {columns} from {{t}}{filter} order by {}, id limit {limit}",
            keys.join(", ")
        )
    }

    fn join(&mut self, predicate: &str) -> String {
        let (key, other) = (self.key(), self.pick(&KEYS));
        let few = format!("(select * from {{t}} where id % 97 = 1 and {predicate}) few");
        let many = match self.rng.random_range(0..4) {
            0 => format!("(select {key}, count(*) as id from {{t}} group by 1) many"),
            1 => "(select * from {t} order by id desc limit 900) many".into(),
            2 => format!(
                "(select a.{key}, b.id from {{t}} a left join {{t}} b on a.id = b.id + 9 and b.{other} is not null) many"
            ),
            _ => "{t} many".into(),
        };
        let equal = self.pick(&["=", "=", "=", "is not distinct from"]);
        let on = format!("(few.{key} {equal} many.{key})");
        let not = self.pick(&["", "not "]);
        match self.rng.random_range(0..8) {
            0 => {
                format!("select id from {few} where {not}exists (select 1 from {many} where {on})")
            }
            1 => {
                format!("select id from {many} where {not}exists (select 1 from {few} where {on})")
            }
            2 => format!("select id from {many} where {key} {not}in (select {key} from {few})"),
            _ => {
                let kind = self.pick(&["inner", "inner", "left", "right", "full"]);
                let sums = "count(*), count(few.id), sum(few.id), sum(many.id)";
                format!(
                    "select many.id % 3, {sums} from {few} {kind} join {many} on {on} group by 1"
                )
            }
        }
    }

    fn maybe_where(&mut self, predicate: &str) -> String {
        if self.rng.random_ratio(1, 4) { String::new() } else { format!(" where {predicate}") }
    }

    /// One column that the predicate tests, and two others.
    fn outputs(&mut self, predicate: &str) -> String {
        let schema = self.table.schema();
        // Half floats are widened on the wire, and would print differently.
        let names = schema.fields()[1..].iter().map(|field| field.name().as_str());
        let (own, others): (Vec<_>, Vec<_>) = names
            .filter(|name| *name != "f16")
            .partition(|name| predicate.contains(&format!("({name} ")));
        [&own[..own.len().min(1)], &others.into_iter().choose_multiple(&mut self.rng, 2)]
            .concat()
            .join(", ")
    }

    fn predicate(&mut self, depth: u32) -> String {
        match self.rng.random_range(0..if depth == 0 { 1 } else { 9 }) {
            0 | 1 => self.test(),
            2..5 => format!("({} and {})", self.predicate(depth - 1), self.predicate(depth - 1)),
            5 | 6 => format!("({} or {})", self.predicate(depth - 1), self.predicate(depth - 1)),
            7 => format!("(not {})", self.predicate(depth - 1)),
            _ => format!(
                "({} is {})",
                self.predicate(depth - 1),
                self.pick(&["null", "not null", "not true", "false"])
            ),
        }
    }

    fn test(&mut self) -> String {
        let (op, not) = (self.pick(&["=", "<>", "<", "<=", ">", ">="]), self.pick(&["", "not "]));
        let small = self.rng.random_range(0..50);
        if self.rng.random_ratio(1, 4) {
            let special = [
                format!("pair.x {op} {small}"),
                format!("pair.y {not}like 'é%'"),
                format!("pair is {not}null"),
                format!("array_has(items, {small})"),
                format!("cardinality(items) {op} 2"),
                format!("tags['k'] {op} 4"),
                format!("i8 {op} i16"),
                format!("f32 {op} f64"),
                format!("phrase {not}like 'a{small}%'"),
                format!("upper(word) {op} 'Z2'"),
                format!("-i8 {op} {small}"),
                format!("cast(i16 as boolean) {op} false"),
                format!("cast(moment as time) {op} time '12:00:00'"),
                format!("extract(year from day) {op} 2000"),
                format!("100 / nullif(i16, 0) {op} {small}"),
            ];
            return format!("({})", special.choose(&mut self.rng).unwrap());
        }
        self.turn += 1;
        let (name, type_name, ..) = FLAT[self.turn % FLAT.len()];
        let [a, b, c] = [(); 3].map(|()| self.literal(name, type_name));
        match self.rng.random_range(0..9) {
            0 => format!("({name} is {not}null)"),
            1 => format!("({name} {not}between {a} and {b})"),
            2 => format!("({name} {not}in ({a}, {b}, {c}, {}))", self.literal(name, type_name)),
            3 => format!("({name} is {not}distinct from {a})"),
            _ => format!("({name} {op} {a})"),
        }
    }

    /// One of the column's own values, NULL included.
    fn literal(&mut self, name: &str, type_name: &str) -> String {
        let value = self.table[name].slice(self.rng.random_range(0..ROWS), 1);
        let shown = if let DataType::Duration(_) = value.data_type() {
            cast(&value, &DataType::Int64).unwrap()
        } else {
            value.clone()
        };
        let text = rows(&[RecordBatch::try_from_iter([("", shown)]).unwrap()]).concat().concat();
        match value.data_type() {
            _ if value.logical_null_count() == 1 => format!("arrow_cast(null, '{type_name}')"),
            DataType::Binary | DataType::FixedSizeBinary(_) => {
                format!("arrow_cast(X'{text}', '{type_name}')")
            }
            DataType::Duration(_) => format!("arrow_cast({text}, '{type_name}')"),
            DataType::Float16 => format!("arrow_cast('{text}'::float, '{type_name}')"),
            _ => format!("arrow_cast('{text}', '{type_name}')"),
        }
    }

    fn key(&mut self) -> &'static str {
        self.keys.choose(&mut self.rng).unwrap()
    }

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.rng).unwrap()
    }
}
