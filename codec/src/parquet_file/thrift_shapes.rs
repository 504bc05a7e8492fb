//! The types of the fields in parquet.thrift.
//!
//! The `parquet` crate reads a field that it knows as the type that it expects, whatever type the
//! bytes announce. A check sees what that reader will only if the two agree.

#[derive(Clone, Copy)]
pub(super) enum Shape {
    /// Unknown, or unused by the format.
    Any,
    Flag,
    Byte,
    Number,
    Double,
    Text,
    List(&'static Shape),
    /// Its fields from id 1 on. A union is one too.
    Fields(&'static [Shape]),
}

use Shape::*;

const EMPTY: Shape = Fields(&[]);
const NUMBERS: Shape = List(&Number);
const TIME: Shape = Fields(&[Flag, Fields(&[EMPTY; 3])]);
const LOGICAL_TYPE: Shape = Fields(&[
    EMPTY,
    EMPTY,
    EMPTY,
    EMPTY,
    Fields(&[Number, Number]),
    EMPTY,
    TIME,
    TIME,
    Any,
    Fields(&[Byte, Flag]),
    EMPTY,
    EMPTY,
    EMPTY,
    EMPTY,
    EMPTY,
    Fields(&[Byte]),
    Fields(&[Text]),
    Fields(&[Text, Number]),
]);
const SCHEMA_ELEMENT: Shape =
    Fields(&[Number, Number, Number, Text, Number, Number, Number, Number, Number, LOGICAL_TYPE]);
const PAIRS: Shape = List(&Fields(&[Text, Text]));
const STATISTICS: Shape = Fields(&[Text, Text, Number, Number, Text, Text, Flag, Flag]);
const COLUMN_METADATA: Shape = Fields(&[
    Number,
    NUMBERS,
    List(&Text),
    Number,
    Number,
    Number,
    Number,
    PAIRS,
    Number,
    Number,
    Number,
    STATISTICS,
    List(&Fields(&[Number; 3])),
    Number,
    Number,
    Fields(&[Number, NUMBERS, NUMBERS]),
    Fields(&[Fields(&[Double; 8]), NUMBERS]),
]);
const COLUMN_CHUNK: Shape =
    Fields(&[Text, Number, COLUMN_METADATA, Number, Number, Number, Number]);
const SORTING_COLUMNS: Shape = List(&Fields(&[Number, Flag, Flag]));
const ROW_GROUP: Shape =
    Fields(&[List(&COLUMN_CHUNK), Number, Number, SORTING_COLUMNS, Number, Number, Number]);

pub(super) const FILE_METADATA: Shape = Fields(&[
    Number,
    List(&SCHEMA_ELEMENT),
    Number,
    List(&ROW_GROUP),
    PAIRS,
    Text,
    List(&Fields(&[EMPTY])),
]);

pub(super) const PAGE_HEADER: Shape = Fields(&[
    Number,
    Number,
    Number,
    Number,
    Fields(&[Number, Number, Number, Number, STATISTICS]),
    EMPTY,
    Fields(&[Number, Number, Flag]),
    Fields(&[Number, Number, Number, Number, Number, Number, Flag, STATISTICS]),
]);

pub(super) const OFFSET_INDEX: Shape = Fields(&[List(&Fields(&[Number; 3])), NUMBERS]);

pub(super) const COLUMN_INDEX: Shape =
    Fields(&[List(&Flag), List(&Text), List(&Text), Number, NUMBERS, NUMBERS, NUMBERS]);
