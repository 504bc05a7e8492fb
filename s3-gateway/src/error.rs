//! The one place where errors get S3's codes.

use std::error::Error;
use std::fmt::Display;

use ::http::StatusCode;
use datafusion::error::DataFusionError;
use facstore_catalog::CatalogError;
use facstore_physical::Refusal;
use facstore_store::StoreError;
use s3s::{S3Error, S3ErrorCode as Code};

pub(crate) fn error(code: Code, message: impl Display) -> S3Error {
    S3Error::with_message(code, message.to_string())
}

/// For a code that `s3s` does not know.
pub(crate) fn custom(code: &'static str, status: StatusCode, message: impl Display) -> S3Error {
    let mut error = error(Code::Custom(code.into()), message);
    error.set_status_code(status);
    error
}

pub(crate) fn invalid(message: impl Display) -> S3Error {
    error(Code::InvalidArgument, message)
}

pub(crate) fn unsupported(what: impl Display) -> S3Error {
    error(Code::NotImplemented, format!("facstore does not support {what}"))
}

pub(crate) fn internal(message: impl Display) -> S3Error {
    tracing::error!("{message}");
    error(Code::InternalError, message)
}

pub(crate) fn storage(cause: impl Into<StoreError>) -> S3Error {
    let cause = cause.into();
    let code = match &cause {
        StoreError::Unavailable(_) => Code::ServiceUnavailable,
        StoreError::Full(_) => {
            return custom("InsufficientStorage", StatusCode::INSUFFICIENT_STORAGE, cause);
        }
        StoreError::Invalid(_) | StoreError::NotTableData { .. } => Code::InvalidArgument,
        StoreError::Catalog(catalog) => match catalog {
            CatalogError::NotFound(_) => Code::NoSuchKey,
            CatalogError::Exists(key) => {
                return error(Code::PreconditionFailed, format!("the key {key:?} exists"));
            }
            CatalogError::Changed(_) => Code::PreconditionFailed,
            CatalogError::Missing(_) => Code::NoSuchBucket,
            CatalogError::Invalid(_)
            | CatalogError::DoesNotFit { .. }
            | CatalogError::External(_) => Code::InvalidArgument,
            CatalogError::Format(_) => return internal(cause),
            _ => Code::ServiceUnavailable,
        },
        _ => return internal(cause),
    };
    error(code, cause)
}

pub(crate) fn query(failure: DataFusionError) -> S3Error {
    for cause in std::iter::successors(Some(&failure as &dyn Error), |error| (*error).source()) {
        match (cause.downcast_ref::<StoreError>(), cause.downcast_ref::<Refusal>()) {
            (Some(stored), _) => return storage(stored.clone()),
            (_, Some(busy @ Refusal::Busy(_))) => return error(Code::SlowDown, busy),
            (_, Some(Refusal::ReadOnly(_))) => {
                return error(Code::InvalidRequest, "only SELECT can be run on an object");
            }
            _ => {}
        }
    }
    match failure.find_root() {
        DataFusionError::Internal(_) | DataFusionError::ExecutionJoin(_) => internal(&failure),
        DataFusionError::Plan(message) => error(Code::InvalidRequest, message),
        root => error(Code::InvalidRequest, root),
    }
}
