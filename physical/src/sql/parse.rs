//! Text to statements.

use datafusion::common::{Result, plan_err};
use datafusion::execution::SessionState;
use datafusion::sql::parser::{DFParserBuilder, Statement};
use datafusion::sql::sqlparser::ast::Statement as Sql;
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::keywords::Keyword;
use datafusion::sql::sqlparser::parser::ParserError;
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan, Tokenizer};

use super::parameters;
use crate::MAX_SQL_BYTES;

const MAX_CHAINED_OPERATORS: usize = 4000;
const MAX_JOINS_AND_UNIONS: usize = 500;

pub(super) fn tokens(sql: &str) -> Result<Vec<TokenWithSpan>> {
    if sql.len() > MAX_SQL_BYTES {
        return plan_err!(
            "a statement may have {MAX_SQL_BYTES} bytes, not {}; bind or ingest large data",
            sql.len()
        );
    }
    let tokens =
        Tokenizer::new(&GenericDialect, sql).tokenize_with_location().map_err(ParserError::from)?;
    check_chains(&tokens).map(|()| tokens)
}

pub(super) fn one_statement(
    mut tokens: Vec<TokenWithSpan>,
    state: &SessionState,
) -> Result<Statement> {
    parameters::number(&mut tokens)?;
    allow_standard_time_zone(&mut tokens);
    let limit = state.config_options().sql_parser.recursion_limit;
    let mut statements = DFParserBuilder::new(tokens)
        .with_recursion_limit(limit.into())
        .build()?
        .parse_statements()?;
    match (statements.pop_front(), statements.len()) {
        (Some(statement), 0) => refuse_unsupported(&statement).map(|()| statement),
        (None, _) => plan_err!("there is no SQL statement to run"),
        (Some(_), more) => plan_err!("send one SQL statement at a time, not {}", more + 1),
    }
}

/// DataFusion takes `SET TIME ZONE 'x'` only with an equals sign.
fn allow_standard_time_zone(tokens: &mut Vec<TokenWithSpan>) {
    let mut words =
        tokens.iter().enumerate().filter(|(_, t)| !matches!(t.token, Token::Whitespace(_)));
    let mut is_next = |keyword| {
        words
            .next()
            .is_some_and(|(_, t)| matches!(&t.token, Token::Word(w) if w.keyword == keyword))
    };
    if [Keyword::SET, Keyword::TIME, Keyword::ZONE].into_iter().all(&mut is_next)
        && let Some((at, TokenWithSpan { token: Token::SingleQuotedString(_), .. })) = words.next()
    {
        tokens.insert(at, TokenWithSpan::wrap(Token::Eq));
    }
}

/// The parser bounds nesting, but builds `a + b + c` or a row of UNIONs in a loop, as a tree as deep
/// as the chain is long. Everything after it recurses over that tree, even dropping it.
fn check_chains(tokens: &[TokenWithSpan]) -> Result<()> {
    // For each open bracket, the operators since its last comma.
    let (mut levels, mut set_operations) = (vec![0usize], 0);
    let mut open = 0;
    for TokenWithSpan { token, .. } in tokens {
        let is_nested = levels.len() > 1;
        let level = levels.last_mut().expect("the outermost level stays");
        match token {
            Token::Word(word)
                if [Keyword::UNION, Keyword::EXCEPT, Keyword::INTERSECT, Keyword::JOIN]
                    .contains(&word.keyword) =>
            {
                set_operations += 1;
            }
            Token::Word(word) if word.keyword == Keyword::NoKeyword => {}
            Token::Whitespace(_)
            | Token::Number(..)
            | Token::SingleQuotedString(_)
            | Token::Placeholder(_)
            | Token::Period => {}
            Token::Comma => open -= std::mem::take(level),
            Token::RParen | Token::RBracket if is_nested => open -= levels.pop().unwrap_or(0),
            _ => {
                (*level, open) = (*level + 1, open + 1);
                levels.extend(matches!(token, Token::LParen | Token::LBracket).then_some(0));
            }
        }
        if open > MAX_CHAINED_OPERATORS || set_operations > MAX_JOINS_AND_UNIONS {
            return plan_err!(
                "the statement nests too deeply: it may chain {MAX_CHAINED_OPERATORS} operators and keywords, \
                 and have {MAX_JOINS_AND_UNIONS} joins and unions; try IN or VALUES"
            );
        }
    }
    Ok(())
}

fn refuse_unsupported(statement: &Statement) -> Result<()> {
    match statement {
        Statement::CopyTo(_) => {
            plan_err!(
                "SQL cannot read or write the server's files; use `facstore put` and `facstore get`"
            )
        }
        Statement::Explain(explain) => refuse_unsupported(&explain.statement),
        Statement::Statement(statement) => match **statement {
            Sql::StartTransaction { .. } | Sql::Commit { .. } | Sql::Rollback { .. } => plan_err!(
                "facstore has no multi-statement transactions: each statement commits on its own"
            ),
            Sql::Merge(_) => plan_err!("MERGE is not supported; use UPDATE and INSERT"),
            Sql::CreateIndex(_) => {
                plan_err!("facstore has no indexes; OPTIMIZE TABLE speeds up filters on a column")
            }
            Sql::AlterTable(_) => {
                plan_err!("ALTER TABLE is not supported; use CREATE OR REPLACE TABLE … AS SELECT")
            }
            _ => Ok(()),
        },
        Statement::CreateExternalTable(_) | Statement::Reset(_) => Ok(()),
    }
}

/// Cuts a script at its semicolons. Returns the finished statements and what follows the last,
/// which is empty if that is only spaces and comments.
pub fn split_statements(script: &str) -> (Vec<&str>, &str) {
    let mut tokens: Vec<TokenWithSpan> = Vec::new();
    // An open quote or comment ends the tokens early, and makes the rest unfinished.
    let is_open = Tokenizer::new(&GenericDialect, script)
        .tokenize_with_location_into_buf(&mut tokens)
        .is_err();
    let line_starts: Vec<usize> =
        [0].into_iter().chain(script.match_indices('\n').map(|(at, _)| at + 1)).collect();
    let (mut statements, mut start, mut has_text) = (Vec::new(), 0, false);
    for TokenWithSpan { token, span } in tokens {
        match token {
            Token::SemiColon => {
                let line = line_starts[span.start.line as usize - 1];
                let before = script[line..].chars().take(span.start.column as usize - 1);
                let end = line + before.map(char::len_utf8).sum::<usize>();
                statements.extend(has_text.then(|| script[start..end].trim()));
                (start, has_text) = (end + 1, false);
            }
            Token::Whitespace(_) => {}
            _ => has_text = true,
        }
    }
    (statements, if has_text || is_open { script[start..].trim_start() } else { "" })
}
