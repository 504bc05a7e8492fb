//! One Parquet object as one scan sees it: the table's columns, found in the file.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::Result;
use facstore_codec::parquet_file::{Footer, chunk_range};
use facstore_codec::{BlockId, Extent, table_schema};
use facstore_store::Object;
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::schema::types::{SchemaDescriptor, Type};

use crate::column::{Column, ColumnId, ColumnType, Leaf, Place, RowBytes, dictionary_entries};

#[derive(Debug)]
pub(crate) struct File {
    pub(crate) object: Object,
    pub(crate) footer: Arc<Footer>,
    /// The columns that the scan reads. One that the file lacks is not here, and is all NULL.
    pub(crate) columns: BTreeMap<ColumnId, FileColumn>,
}

#[derive(Debug)]
pub(crate) struct FileColumn {
    pub(crate) kind: Arc<ColumnType>,
    /// Positions among a row group's chunks.
    pub(crate) leaves: Range<usize>,
}

impl File {
    /// `stored` is the table's schema as its files were merged, and `table` the same columns under
    /// the names that the query uses.
    pub(crate) fn new(
        object: Object,
        footer: Arc<Footer>,
        (stored, table): (&Schema, &Schema),
        wanted: impl IntoIterator<Item = ColumnId>,
    ) -> Result<Self> {
        let parquet = footer.metadata.file_metadata().schema_descr();
        let roots: Vec<usize> =
            (0..parquet.num_columns()).map(|leaf| parquet.get_column_root_idx(leaf)).collect();
        let in_file = table_schema::match_fields(stored.fields(), footer.schema.fields());
        let mut columns = BTreeMap::new();
        for (id, root) in wanted.into_iter().filter_map(|id| Some((id, (*in_file.get(id)?)?))) {
            let alone = vec![parquet.root_schema().get_fields()[root].clone()];
            let kind = ColumnType {
                parquet: Arc::new(SchemaDescriptor::new(Arc::new(
                    Type::group_type_builder("").with_fields(alone).build()?,
                ))),
                decoded: footer.schema.fields()[root].clone(),
                table: table.fields()[id].clone(),
            };
            let leaves =
                roots.partition_point(|&r| r < root)..roots.partition_point(|&r| r <= root);
            columns.insert(id, FileColumn { kind: Arc::new(kind), leaves });
        }
        Ok(Self { object, footer, columns })
    }

    pub(crate) fn row_groups(&self) -> &[RowGroupMetaData] {
        self.footer.metadata.row_groups()
    }

    pub(crate) fn rows(&self, row_group: usize) -> usize {
        self.row_groups()[row_group].num_rows() as usize
    }

    /// How many chunks of a row group the scan is concerned with.
    pub(crate) fn chunk_count(&self) -> u64 {
        self.columns.values().map(|column| column.leaves.len() as u64).sum()
    }

    /// The chunks of one of the scan's columns.
    pub(crate) fn chunks(&self, id: ColumnId, row_group: usize) -> &[ColumnChunkMetaData] {
        let leaves = self.columns.get(&id).map_or(0..0, |column| column.leaves.clone());
        &self.row_groups()[row_group].columns()[leaves]
    }

    /// The scan's columns in one row group, without their pages.
    pub(crate) fn columns_of(&self, row_group: usize) -> BTreeMap<ColumnId, Column> {
        let record = &self.object.record;
        let place = |extent: Extent| Place {
            node: record.stripes[extent.stripe as usize][extent.index as usize].0,
            block: BlockId { object: record.id, stripe: extent.stripe, index: extent.index },
            in_block: extent.block_range(),
        };
        let leaf = |chunk| Leaf {
            range: chunk_range(chunk),
            codec: chunk.compression_codec(),
            pages: Arc::default(),
            places: self.object.manifest.plan.locate(chunk_range(chunk)).map(place).collect(),
        };
        let describe = |(&id, FileColumn { kind, .. }): (&ColumnId, &FileColumn)| {
            let chunks = self.chunks(id, row_group);
            let column = Column {
                kind: kind.clone(),
                leaves: chunks.iter().map(leaf).collect(),
                row_bytes: RowBytes::of(kind.table.data_type(), chunks, self.rows(row_group)),
                is_repetitive: !kind.table.data_type().is_nested()
                    && chunks.first().and_then(dictionary_entries).is_some(),
            };
            (id, column)
        };
        self.columns.iter().map(describe).collect()
    }
}
