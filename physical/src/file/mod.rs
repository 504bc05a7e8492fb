//! One Parquet object as one scan sees it: the table's columns, found in the file.

mod cloud;
mod footers;
mod origin;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_null_array};
use arrow::datatypes::{FieldRef, Fields, Schema};
use datafusion::common::{Result, exec_datafusion_err};
use facstore_codec::parquet_file::{Footer, chunk_range};
use facstore_codec::{folders, table_schema};
use parquet::file::metadata::{ColumnChunkMetaData, RowGroupMetaData};
use parquet::schema::types::{SchemaDescriptor, Type};

pub(crate) use cloud::{CloudFile, CloudFiles, list_cloud};
pub(crate) use footers::{Footers, PageIndex};
pub(crate) use origin::Origin;

use crate::column::{Column, ColumnId, ColumnType, Leaf, Place, RowBytes, dictionary_entries};

#[derive(Debug)]
pub(crate) struct File {
    pub(crate) origin: Origin,
    pub(crate) footer: Arc<Footer>,
    /// The columns that the scan reads and the file has.
    pub(crate) columns: BTreeMap<ColumnId, FileColumn>,
    /// The others, each as one row: the value in a folder's name, or else NULL.
    pub(crate) constants: BTreeMap<ColumnId, ArrayRef>,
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
        origin: Origin,
        footer: Arc<Footer>,
        (stored, table): (&Schema, &Schema),
        wanted: impl IntoIterator<Item = ColumnId>,
    ) -> Result<Self> {
        let own = footer.schema.fields();
        let of_folders = folders::columns(origin.path(), own);
        let all: Fields = own.iter().chain(folders::fields(&of_folders).iter()).cloned().collect();
        let in_file = table_schema::match_fields(stored.fields(), &all);
        let (mut columns, mut constants) = (BTreeMap::new(), BTreeMap::new());
        for (id, root) in wanted.into_iter().filter_map(|id| Some((id, *in_file.get(id)?))) {
            let Some(root) = root.filter(|&root| root < own.len()) else {
                let data_type = stored.field(id).data_type();
                let value = root.map(|at| of_folders[at - own.len()].value(data_type)).transpose();
                let value = value.map_err(|error| {
                    exec_datafusion_err!("a folder of {:?} does not fit: {error}", origin.path())
                })?;
                constants.insert(id, value.unwrap_or_else(|| new_null_array(data_type, 1)));
                continue;
            };
            columns.insert(id, FileColumn::new(&footer, root, table.fields()[id].clone())?);
        }
        Ok(Self { origin, footer, columns, constants })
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
        let (group, places) = (&self.row_groups()[row_group], |range| self.origin.places(range));
        self.columns.iter().map(|(&id, column)| (id, column.of(group, places))).collect()
    }
}

impl FileColumn {
    /// The file's column number `root`, as the table's column `table`.
    pub(crate) fn new(footer: &Footer, root: usize, table: FieldRef) -> Result<Self> {
        let parquet = footer.metadata.file_metadata().schema_descr();
        let alone = vec![parquet.root_schema().get_fields()[root].clone()];
        let alone = Type::group_type_builder("").with_fields(alone).build()?;
        let kind = ColumnType {
            parquet: Arc::new(SchemaDescriptor::new(Arc::new(alone))),
            decoded: footer.schema.fields()[root].clone(),
            table,
        };
        // A column's first leaf is never before its own number.
        let first =
            (root..parquet.num_columns()).find(|&at| parquet.get_column_root_idx(at) == root);
        let leaves = first.map_or(0..0, |first| first..first + kind.parquet.num_columns());
        Ok(Self { kind: Arc::new(kind), leaves })
    }

    pub(crate) fn of(
        &self,
        group: &RowGroupMetaData,
        places: impl Fn(Range<u64>) -> Vec<Place>,
    ) -> Column {
        let (chunks, data_type) =
            (&group.columns()[self.leaves.clone()], self.kind.table.data_type());
        let leaf = |chunk| Leaf {
            range: chunk_range(chunk),
            codec: chunk.compression_codec(),
            pages: Arc::default(),
            places: places(chunk_range(chunk)),
        };
        Column {
            kind: self.kind.clone(),
            leaves: chunks.iter().map(leaf).collect(),
            row_bytes: RowBytes::of(data_type, chunks, group.num_rows() as usize),
            is_repetitive: !data_type.is_nested()
                && chunks.first().and_then(dictionary_entries).is_some(),
        }
    }
}
