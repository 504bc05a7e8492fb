//! `[EXPLAIN] OPTIMIZE [TABLE] name [DIMENSIONS (column [LIKE table.column], …) | UNDO]`

use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder, lit};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::{Parser, ParserError};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use facstore_catalog::TableName;

use super::CATALOG_NAME;
use crate::{Aim, Optimize, Optimized, Wanted, external};

/// `None` for any other statement.
pub(super) fn parse(tokens: &[TokenWithSpan], default_schema: &str) -> Result<Option<Optimize>> {
    let is_optimize = |token: &TokenWithSpan| matches!(&token.token, Token::Word(w) if w.keyword == Keyword::OPTIMIZE);
    if !tokens
        .iter()
        .filter(|token| !matches!(token.token, Token::Whitespace(_)))
        .take(2)
        .any(is_optimize)
    {
        return Ok(None);
    }
    let mut parser = Parser::new(&GenericDialect).with_tokens_with_locations(tokens.to_vec());
    let is_dry_run = parser.parse_keyword(Keyword::EXPLAIN);
    if !parser.parse_keyword(Keyword::OPTIMIZE) {
        return Ok(None);
    }
    let _ = parser.parse_keyword(Keyword::TABLE);
    let table = table_name(&dotted(&mut parser)?, default_schema)?;
    let aim = if word(&mut parser, "dimensions") {
        parser.expect_token(&Token::LParen)?;
        let mut wanted = Vec::new();
        while wanted.is_empty() || parser.consume_token(&Token::Comma) {
            let (column, mut like) = (parser.parse_identifier()?.value, None);
            if parser.parse_keyword(Keyword::LIKE) {
                let mut parts = dotted(&mut parser)?;
                let theirs = parts.pop().unwrap_or_default();
                like = Some((table_name(&parts, default_schema)?, theirs));
            }
            wanted.push(Wanted { column, like });
        }
        parser.expect_token(&Token::RParen)?;
        Aim::Dimensions(wanted)
    } else if word(&mut parser, "undo") {
        Aim::Undo
    } else {
        Aim::CatchUp
    };
    while parser.consume_token(&Token::SemiColon) {}
    match parser.next_token().token {
        Token::EOF => Ok(Some(Optimize { table, aim, super_extent_bytes: None, is_dry_run })),
        other => plan_err!(
            "OPTIMIZE takes a table, then DIMENSIONS (…), UNDO or nothing, and not {other}"
        ),
    }
}

fn word(parser: &mut Parser, wanted: &str) -> bool {
    let token = parser.peek_token().token;
    matches!(&token, Token::Word(w) if w.quote_style.is_none() && w.value.eq_ignore_ascii_case(wanted))
        && parser.consume_token(&token)
}

fn dotted(parser: &mut Parser) -> std::result::Result<Vec<String>, ParserError> {
    let mut parts = Vec::new();
    while parts.is_empty() || parser.consume_token(&Token::Period) {
        parts.push(parser.parse_identifier()?.value);
    }
    Ok(parts)
}

fn table_name(parts: &[String], default_schema: &str) -> Result<TableName> {
    match parts {
        [name] => TableName::new(default_schema, name).map_err(external),
        [schema, name] => TableName::new(schema, name).map_err(external),
        [catalog, schema, name] if catalog == CATALOG_NAME => {
            TableName::new(schema, name).map_err(external)
        }
        _ => plan_err!("name a table as [SCHEMA.]NAME, and its column after another dot"),
    }
}

/// The one row of EXPLAIN OPTIMIZE.
pub(super) fn as_row(cost: &Optimized) -> Result<LogicalPlan> {
    let figures = [
        ("copies", cost.copies),
        ("stored_bytes", cost.stored_bytes),
        ("copy_bytes_before", cost.copy_bytes_before),
        ("copy_bytes_after", cost.copy_bytes_after),
        ("super_extents", cost.super_extents),
        ("rows", cost.rows),
    ];
    LogicalPlanBuilder::empty(true)
        .project(figures.map(|(name, value)| lit(value as i64).alias(name)))?
        .build()
}
