//! What the server says of itself and of its types.
//!
//! Each value has the type that drivers cast it to, which for a few is not the specification's.
//! JDBC fails on a missing id and on an unknown one, so the list is exactly the standard's.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use arrow::datatypes::{DECIMAL128_MAX_PRECISION, DataType, TimeUnit};
use arrow_flight::sql::metadata::{
    SqlInfoData, SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoData, XdbcTypeInfoDataBuilder,
};
use arrow_flight::sql::{Nullable, Searchable, SqlInfo, XdbcDataType};

use crate::wire_types::sql_name;

pub(crate) static SQL_INFO: LazyLock<SqlInfoData> = LazyLock::new(|| {
    use SqlInfo::*;
    let mut info = SqlInfoDataBuilder::new();
    let texts = [
        (FlightSqlServerName, "facstore"),
        (FlightSqlServerVersion, env!("CARGO_PKG_VERSION")),
        (FlightSqlServerArrowVersion, arrow::ARROW_VERSION),
        (SqlIdentifierQuoteChar, "\""),
        (SqlSearchStringEscape, "\\"),
        (SqlExtraNameCharacters, ""),
        (SqlSchemaTerm, "schema"),
        (SqlProcedureTerm, "procedure"),
        (SqlCatalogTerm, "catalog"),
    ];
    texts.into_iter().for_each(|(id, text)| info.append(id, text));

    let lists = [
        (SqlKeywords, "ANALYZE EXCLUDE EXPLAIN ILIKE LIMIT OFFSET QUALIFY SHOW"),
        (
            SqlNumericFunctions,
            "ABS ACOS ASIN ATAN ATAN2 CEIL COS COT DEGREES EXP FLOOR LN LOG10 PI POWER RADIANS ROUND SIN SQRT TAN TRUNC",
        ),
        (
            SqlStringFunctions,
            "ASCII CHAR_LENGTH CONCAT LEFT LENGTH LOWER LTRIM OCTET_LENGTH REPEAT REPLACE RIGHT RTRIM SUBSTR UPPER",
        ),
        (SqlSystemFunctions, "COALESCE IFNULL NULLIF VERSION"),
        (
            SqlDatetimeFunctions,
            "CURRENT_DATE CURRENT_TIME DATE_BIN DATE_PART DATE_TRUNC NOW TO_DATE TO_TIMESTAMP",
        ),
    ];
    lists
        .into_iter()
        .for_each(|(id, words)| info.append(id, &words.split(' ').collect::<Vec<_>>()[..]));

    let yes = [
        FlightSqlServerCancel,
        FlightSqlServerBulkIngestion,
        SqlDdlSchema,
        SqlDdlTable,
        FlightSqlServerSql,
        SqlAllTablesAreSelectable,
        SqlSupportsColumnAliasing,
        SqlNullPlusNullIsNull,
        SqlSupportsTableCorrelationNames,
        SqlSupportsExpressionsInOrderBy,
        SqlSupportsOrderByUnrelated,
        SqlSupportsLikeEscapeClause,
        SqlSupportsNonNullableColumns,
        SqlCatalogAtStart,
        SqlCorrelatedSubqueriesSupported,
        SqlBatchUpdatesSupported,
    ];
    yes.into_iter().for_each(|id| info.append(id, true));
    let no = [
        FlightSqlServerReadOnly,
        FlightSqlServerSubstrait,
        FlightSqlServerIngestTransactionsSupported,
        SqlDdlCatalog,
        SqlSupportsDifferentTableCorrelationNames,
        SqlSupportsIntegrityEnhancementFacility,
        SqlSelectForUpdateSupported,
        SqlStoredProceduresSupported,
        SqlMaxRowSizeIncludesBlobs,
        SqlTransactionsSupported,
        SqlDataDefinitionCausesTransactionCommit,
        SqlDataDefinitionsInTransactionsIgnored,
        SqlSavepointsSupported,
        SqlNamedParametersSupported,
        SqlLocatorsUpdateCopy,
        SqlStoredFunctionsUsingCallSyntaxSupported,
    ];
    no.into_iter().for_each(|id| info.append(id, false));

    let int32s = [
        (FlightSqlServerTransaction, 0),    // none
        (SqlSupportedGroupBy, 0b11),        // unrelated to and beyond the select list
        (SqlSupportedGrammar, 0b11),        // minimum and core
        (SqlAnsi92SupportedLevel, 0b1),     // entry level
        (SqlOuterJoinsSupportLevel, 0b110), // limited and full
        (SqlSchemasSupportedActions, 0),
        (SqlCatalogsSupportedActions, 0),
        (SqlSupportedPositionedCommands, 0),
        (SqlSupportedSubqueries, 0b1111), // comparisons, EXISTS, IN, ANY and ALL
        (SqlSupportedUnions, 0b11),       // UNION and UNION ALL
        (SqlSupportedTransactionsIsolationLevels, 0b1), // none
        (SqlSupportedResultSetTypes, 0b10), // forward only
        (SqlSupportedConcurrenciesForResultSetUnspecified, 0),
        (SqlSupportedConcurrenciesForResultSetForwardOnly, 0b10), // read only
        (SqlSupportedConcurrenciesForResultSetScrollSensitive, 0),
        (SqlSupportedConcurrenciesForResultSetScrollInsensitive, 0),
    ];
    int32s.into_iter().for_each(|(id, number): (_, i32)| info.append(id, number));

    // 0 means no fixed limit.
    let limits = SqlMaxBinaryLiteralLength as u32..=SqlMaxUsernameLength as u32;
    limits
        .filter(|&id| id != SqlMaxRowSizeIncludesBlobs as u32)
        .for_each(|id| info.append(id, 0i64));
    let int64s = [
        (SqlIdentifierCase, 3),       // lower case
        (SqlQuotedIdentifierCase, 0), // the standard has no value for "as written"
        (SqlNullOrdering, 0),         // NULL sorts high
        (SqlDefaultTransactionIsolation, 0),
        (SqlMaxStatementLength, facstore_physical::MAX_SQL_BYTES as i64),
    ];
    int64s.into_iter().for_each(|(id, number): (_, i64)| info.append(id, number));
    info.append(SqlSupportsConvert, BTreeMap::<i32, Vec<i32>>::new());
    info.build().expect("values of the union's types")
});

pub(crate) static TYPE_INFO: LazyLock<XdbcTypeInfoData> = LazyLock::new(|| {
    use XdbcDataType::*;
    let types = [
        (DataType::Boolean, XdbcBit, 1, None),
        (DataType::Int8, XdbcTinyint, 3, None),
        (DataType::Int16, XdbcSmallint, 5, None),
        (DataType::Int32, XdbcInteger, 10, None),
        (DataType::Int64, XdbcBigint, 19, None),
        (DataType::Float32, XdbcReal, 7, None),
        (DataType::Float64, XdbcDouble, 15, None),
        (
            DataType::Decimal128(DECIMAL128_MAX_PRECISION, 0),
            XdbcDecimal,
            DECIMAL128_MAX_PRECISION.into(),
            None,
        ),
        (DataType::Utf8, XdbcVarchar, i32::MAX, Some("'")),
        (DataType::Binary, XdbcVarbinary, i32::MAX, Some("X'")),
        (DataType::Date32, XdbcDate, 10, Some("DATE '")),
        (DataType::Time64(TimeUnit::Nanosecond), XdbcTime, 18, Some("TIME '")),
        (DataType::Timestamp(TimeUnit::Nanosecond, None), XdbcTimestamp, 29, Some("TIMESTAMP '")),
    ];
    let mut info = XdbcTypeInfoDataBuilder::new();
    for (arrow, xdbc, size, prefix) in types {
        let is_decimal = xdbc == XdbcDecimal;
        info.append(XdbcTypeInfo {
            type_name: sql_name(&arrow).into(),
            data_type: xdbc,
            sql_data_type: xdbc,
            column_size: Some(size),
            literal_prefix: prefix.map(String::from),
            literal_suffix: prefix.map(|_| "'".into()),
            create_params: is_decimal.then(|| vec!["precision".into(), "scale".into()]),
            nullable: Nullable::NullabilityNullable,
            case_sensitive: xdbc == XdbcVarchar,
            searchable: if xdbc == XdbcVarchar { Searchable::Full } else { Searchable::Basic },
            unsigned_attribute: arrow.is_numeric().then_some(false),
            minimum_scale: is_decimal.then_some(0),
            maximum_scale: is_decimal.then_some(size),
            num_prec_radix: arrow.is_numeric().then_some(10),
            ..XdbcTypeInfo::default()
        });
    }
    info.build().expect("rows of the standard schema")
});
