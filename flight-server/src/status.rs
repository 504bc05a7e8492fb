//! The one place where errors become gRPC statuses.

use std::error::Error;
use std::fmt::Display;

use arrow::error::ArrowError;
use datafusion::error::DataFusionError;
use facstore_catalog::CatalogError;
use facstore_cloud::CloudError;
use facstore_codec::FormatError;
use facstore_physical::Refusal;
use facstore_store::StoreError;
use tonic::{Code, Status};

/// A status travels in a header, where it may triple, and some clients take only 8 KiB of those.
const MAX_MESSAGE_BYTES: usize = 2000;

pub(crate) fn status(code: Code, message: impl Display) -> Status {
    let mut message = message.to_string();
    if message.len() > MAX_MESSAGE_BYTES {
        message.truncate(message.floor_char_boundary(MAX_MESSAGE_BYTES));
        message.push_str(" ...");
    }
    Status::new(code, message)
}

pub(crate) fn invalid(message: impl Display) -> Status {
    status(Code::InvalidArgument, message)
}

pub(crate) fn internal(message: impl Display) -> Status {
    tracing::error!("{message}");
    status(Code::Internal, message)
}

pub fn storage(error: impl Into<StoreError>) -> Status {
    let error = error.into();
    let code = match &error {
        StoreError::Unavailable(_) => Code::Unavailable,
        StoreError::Lost(_) => Code::DataLoss,
        StoreError::Full(_) => Code::ResourceExhausted,
        StoreError::Invalid(_) | StoreError::NotTableData { .. } => Code::InvalidArgument,
        StoreError::Format(format) | StoreError::Catalog(CatalogError::Format(format)) => {
            match format {
                FormatError::Newer { .. } | FormatError::Locked { .. } => Code::FailedPrecondition,
                FormatError::Damaged { .. } => Code::DataLoss,
            }
        }
        StoreError::Cloud(cloud) => match cloud {
            CloudError::Failed(_) => Code::Unavailable,
            CloudError::Changed(_) => Code::Aborted,
            CloudError::NotFound(_) => Code::NotFound,
            CloudError::NotAllowed(_) | CloudError::Config(_) => Code::InvalidArgument,
            CloudError::Denied(_) => Code::FailedPrecondition,
        },
        StoreError::Catalog(catalog) => match catalog {
            CatalogError::Unavailable(_) | CatalogError::Abandoned => Code::Unavailable,
            CatalogError::Conflict(_) => Code::Aborted,
            CatalogError::NotFound(_) | CatalogError::Missing(_) => Code::NotFound,
            CatalogError::Exists(_) | CatalogError::Taken(_) => Code::AlreadyExists,
            CatalogError::Invalid(_) | CatalogError::DoesNotFit { .. } => Code::InvalidArgument,
            _ => Code::FailedPrecondition,
        },
    };
    status(code, error)
}

pub fn engine(error: DataFusionError) -> Status {
    for cause in std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()) {
        if let Some(stored) = cause.downcast_ref::<StoreError>() {
            return storage(stored.clone());
        }
        if let Some(from_client) = cause.downcast_ref::<Status>() {
            return from_client.clone();
        }
        if let Some(refusal) = cause.downcast_ref::<Refusal>() {
            let code = match refusal {
                Refusal::ReadOnly(_) => Code::PermissionDenied,
                Refusal::Busy(_) => Code::ResourceExhausted,
                Refusal::TimedOut(_) => Code::DeadlineExceeded,
                Refusal::Cancelled => Code::Cancelled,
            };
            return status(code, refusal);
        }
    }
    match error.find_root() {
        DataFusionError::ResourcesExhausted(cause) => status(
            Code::ResourceExhausted,
            format!("the query needs more than the server's --memory-limit leaves it: {cause}"),
        ),
        DataFusionError::Internal(_)
        | DataFusionError::ExecutionJoin(_)
        | DataFusionError::IoError(_) => internal(&error),
        // Not UNIMPLEMENTED for missing SQL features: drivers take that to mean the call itself.
        DataFusionError::Plan(message) => invalid(message),
        root => invalid(root),
    }
}

pub(crate) fn arrow(error: ArrowError) -> Status {
    engine(error.into())
}

pub(crate) fn unsupported(what: &str) -> Status {
    let is_transaction = what.ends_with("Transaction") || what.ends_with("Savepoint");
    let why = if is_transaction { ": each statement commits on its own" } else { "" };
    status(Code::Unimplemented, format!("facstore does not support {what:?}{why}"))
}
