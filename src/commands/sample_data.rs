//! The TPC-H tables as Parquet files.

use std::fs::File;
use std::path::Path;

use anyhow::Result;
use arrow::array::RecordBatchReader;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use tpchgen::generators::*;
use tpchgen_arrow::*;

/// Gives `lineitem` the ten row groups that it has in the Fusion paper.
const ROW_GROUP_ROWS_PER_SCALE: f64 = 610_000.0;

type Generator = fn(f64) -> Box<dyn RecordBatchReader>;

pub(super) const TABLES: [(&str, Generator); 8] = [
    ("region", |scale| Box::new(RegionArrow::new(RegionGenerator::new(scale, 1, 1)))),
    ("nation", |scale| Box::new(NationArrow::new(NationGenerator::new(scale, 1, 1)))),
    ("supplier", |scale| Box::new(SupplierArrow::new(SupplierGenerator::new(scale, 1, 1)))),
    ("customer", |scale| Box::new(CustomerArrow::new(CustomerGenerator::new(scale, 1, 1)))),
    ("part", |scale| Box::new(PartArrow::new(PartGenerator::new(scale, 1, 1)))),
    ("partsupp", |scale| Box::new(PartSuppArrow::new(PartSuppGenerator::new(scale, 1, 1)))),
    ("orders", |scale| Box::new(OrderArrow::new(OrderGenerator::new(scale, 1, 1)))),
    ("lineitem", |scale| Box::new(LineItemArrow::new(LineItemGenerator::new(scale, 1, 1)))),
];

pub(super) fn write(generator: Generator, scale: f64, path: &Path) -> Result<()> {
    let batches = generator(scale);
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_max_row_group_row_count(Some((ROW_GROUP_ROWS_PER_SCALE * scale.min(1.0)) as usize));
    let mut writer =
        ArrowWriter::try_new(File::create(path)?, batches.schema(), Some(properties.build()))?;
    for batch in batches {
        writer.write(&batch?)?;
    }
    writer.close()?;
    Ok(())
}
