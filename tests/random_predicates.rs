//! Random WHERE clauses over every column type, against DataFusion on the same rows in memory.
//!
//! `PREDICATES` sets how many and `PREDICATE_SEED` their seed.

use std::sync::Arc;

use arrow::array::*;
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Field, Int32Type};
use datafusion::prelude::SessionContext;
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterVersion};
use rand::prelude::*;

use crate::support::server::{Server, query};
use crate::support::{parquet, rows, setting};

const ROWS: usize = 6000;
const LAYOUTS: [&str; 3] = ["auto", "chunks", "fixed"];

/// Each column's name and type, and the range of the integers that its values are made from.
const FLAT: [(&str, &str, i64, i64); 25] = [
    ("flag", "Boolean", 0, 1),
    ("i8", "Int8", -128, 127),
    ("i16", "Int16", -3, 3),
    ("i32", "Int32", -2_000_000_000, 2_000_000_000),
    ("i64", "Int64", i64::MIN / 4, i64::MAX / 4),
    ("u8", "UInt8", 0, 255),
    ("u16", "UInt16", 0, 65_535),
    ("u32", "UInt32", 0, 4_294_967_295),
    ("u64", "UInt64", 0, i64::MAX),
    ("f16", "Float16", -99, 99),
    ("f32", "Float32", -999, 999),
    ("f64", "Float64", -9999, 9999),
    ("small_decimal", "Decimal128(9, 2)", -9999, 9999),
    ("large_decimal", "Decimal128(30, 4)", -999_999_999, 999_999_999),
    ("huge_decimal", "Decimal256(50, 1)", -9999, 9999),
    ("day", "Date32", -5000, 25_000),
    ("clock", "Time64(µs)", 0, 86_399_999_999),
    ("moment", "Timestamp(ms)", 0, 2_000_000_000_000),
    ("instant", "Timestamp(ns, \"UTC\")", 0, 2_000_000_000_000_000_000),
    ("span", "Duration(ms)", -99_999, 99_999),
    ("word", "Utf8", 0, 20),
    ("phrase", "LargeUtf8", 0, 999_999),
    ("category", "Dictionary(Int16, Utf8)", 0, 300),
    ("blob", "Binary", 0, 9999),
    ("digest", "FixedSizeBinary(8)", 0, 9999),
];

/// Random for a third of the rows, ascending for a third and in runs for the rest, so that pruning
/// has something to do. NULLs come singly and by the page.
fn flat_column(rng: &mut StdRng, type_name: &str, low: i64, high: i64) -> ArrayRef {
    let mut numbers: Vec<i64> = (0..ROWS).map(|_| rng.random_range(low..=high)).collect();
    numbers[ROWS / 3..2 * ROWS / 3].sort();
    (2 * ROWS / 3..ROWS).for_each(|row| numbers[row] = numbers[row / 300 * 300]);
    let data_type: DataType = type_name.parse().unwrap();
    let text = |n: &i64| {
        format!(
            "{}{n}{}",
            ["a", "é", "Z", ""][*n as usize % 4],
            " and so on".repeat(*n as usize % 9)
        )
    };
    let source: ArrayRef = match &data_type {
        DataType::UInt64 => {
            Arc::new(UInt64Array::from_iter_values(numbers.iter().map(|n| *n as u64 * 2)))
        }
        DataType::Date32 => {
            Arc::new(Int32Array::from_iter_values(numbers.iter().map(|n| *n as i32)))
        }
        DataType::FixedSizeBinary(_) => {
            Arc::new(BinaryArray::from_iter_values(numbers.iter().map(|n| n.to_le_bytes())))
        }
        DataType::Utf8 | DataType::LargeUtf8 | DataType::Dictionary(..) | DataType::Binary => {
            Arc::new(StringArray::from_iter_values(numbers.iter().map(text)))
        }
        float if float.is_floating() => {
            let mut values: Vec<f64> = numbers.iter().map(|n| *n as f64 / 4.0).collect();
            for odd in [f64::NAN, f64::NAN, f64::INFINITY, f64::NEG_INFINITY, -0.0, 0.0] {
                values[rng.random_range(0..ROWS)] = odd;
            }
            Arc::new(Float64Array::from(values))
        }
        _ => Arc::new(Int64Array::from(numbers)),
    };
    let gap = rng.random_range(0..ROWS);
    let is_null = (0..ROWS).map(|row| {
        Some((gap..gap + 450).contains(&row) || (row < ROWS / 2 && rng.random_ratio(1, 15)))
    });
    cast(&nullif(&source, &is_null.collect()).unwrap(), &data_type).unwrap()
}

fn table(rng: &mut StdRng) -> RecordBatch {
    let mut columns =
        vec![("id", Arc::new(Int64Array::from_iter_values(0..ROWS as i64)) as ArrayRef)];
    columns.extend(
        FLAT.map(|(name, type_name, low, high)| (name, flat_column(rng, type_name, low, high))),
    );
    let list = (0..ROWS).map(|row| {
        (row % 11 > 0)
            .then(|| (0..row % 4).map(|_| Some(rng.random_range(0..50))).collect::<Vec<_>>())
    });
    columns.push(("items", Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>(list))));
    // In memory, DataFusion would read the fields of a NULL struct as whatever lies beneath it.
    let no_pair = BooleanArray::from_iter((0..ROWS).map(|row| Some(row % 13 == 0)));
    let children = ["Int32", "Utf8"]
        .map(|name| nullif(&flat_column(rng, name, 0, 99), &no_pair).unwrap())
        .to_vec();
    let fields =
        vec![Field::new("x", DataType::Int32, true), Field::new("y", DataType::Utf8, true)];
    columns.push((
        "pair",
        Arc::new(StructArray::new(
            fields.into(),
            children,
            Some((0..ROWS).map(|row| row % 13 > 0).collect()),
        )),
    ));
    let mut tags = MapBuilder::new(None, StringBuilder::new(), Int32Builder::new());
    for row in 0..ROWS {
        for key in &["j", "k"][..row % 3] {
            tags.keys().append_value(key);
            tags.values().append_value(rng.random_range(0..9));
        }
        tags.append(true).unwrap();
    }
    columns.push(("tags", Arc::new(tags.finish())));
    RecordBatch::try_from_iter(columns).unwrap()
}

struct Generator<'a> {
    rng: StdRng,
    table: &'a RecordBatch,
    /// Columns take turns, so that even a short run tests every type.
    turn: usize,
}

impl Generator<'_> {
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

    fn pick(&mut self, choices: &[&'static str]) -> &'static str {
        choices.choose(&mut self.rng).unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_layout_and_mode_agrees_with_memory() {
    let (seed, count) = (setting("PREDICATE_SEED", 1), setting("PREDICATES", 120));
    let mut rng = StdRng::seed_from_u64(seed);
    let table = table(&mut rng);
    let oracle = SessionContext::new();
    oracle.register_batch("t", table.clone()).unwrap();

    let indexed = WriterProperties::builder()
        .set_max_row_group_row_count(Some(2000))
        .set_write_batch_size(200)
        .set_data_page_row_count_limit(200)
        .set_bloom_filter_enabled(true);
    let plain = WriterProperties::builder()
        .set_writer_version(WriterVersion::PARQUET_2_0)
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(parquet::file::properties::EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    let files = [parquet(&table.slice(0, 5000), indexed), parquet(&table.slice(5000, 1000), plain)];
    let server = Server::start(&["--budget", "500%"]);
    for layout in LAYOUTS {
        for (name, file) in ["1", "2"].iter().zip(&files) {
            assert_eq!(server.put(&format!("{layout}.t"), name, layout, file).await.layout, layout);
        }
    }
    let clients = server.in_every_mode().await;
    let totals = async || {
        let sql = "select sum(chunks_pruned), sum(chunks_filtered), sum(chunks_projected_remotely), sum(chunks_fetched), \
                   sum(tasks_taken_over) from system.queries where sql like '%-- auto'";
        rows(&query(&clients[0].1, sql).await.unwrap())
            .concat()
            .iter()
            .map(|n| n.parse().unwrap())
            .collect::<Vec<u64>>()
    };

    let mut generator = Generator { rng, table: &table, turn: 0 };
    let mut partial_answers = 0;
    for number in 0..count {
        if number == count * 3 / 4 {
            let totals = totals().await;
            assert!(totals[..4].iter().all(|chunks| *chunks > 0) && totals[4] == 0, "{totals:?}");
            (0..3).for_each(|node| {
                std::fs::remove_dir_all(server.data.path().join(format!("nodes/{node}"))).unwrap()
            });
        }
        let predicate = generator.predicate(number as u32 % 4);
        let schema = table.schema();
        // Half floats are widened on the wire, and would print differently.
        let others = schema.fields()[1..]
            .iter()
            .map(|field| field.name().as_str())
            .filter(|name| *name != "f16");
        let (own, others): (Vec<_>, Vec<_>) =
            others.partition(|name| predicate.contains(&format!("({name} ")));
        let columns =
            [&own[..own.len().min(1)], &others.into_iter().choose_multiple(&mut generator.rng, 2)]
                .concat()
                .join(", ");
        let select = format!("select {}{columns} from", generator.pick(&["id, ", ""]));
        let expected = oracle
            .sql(&format!("{select} t where {predicate}"))
            .await
            .expect(&predicate)
            .collect()
            .await
            .expect(&predicate);
        let mut expected = rows(&expected);
        expected.sort();
        partial_answers += u64::from((1..ROWS).contains(&expected.len()));
        for (layout, (mode, client)) in
            LAYOUTS.iter().flat_map(|layout| clients.iter().map(move |client| (layout, client)))
        {
            let sql = format!("{select} {layout}.t where {predicate} -- {mode}");
            let mut found = rows(&query(client, &sql).await.expect(&sql));
            found.sort();
            assert!(
                found == expected,
                "PREDICATE_SEED={seed}: {} rows and not {} from {sql}",
                found.len(),
                expected.len()
            );
        }
    }
    assert!(partial_answers > count / 2);
}
