use std::fmt::Display;

use object_store::Error;

/// A store's error page can be long.
const MAX_CAUSE_BYTES: usize = 600;

#[derive(Clone, Debug, thiserror::Error)]
pub enum CloudError {
    #[error("{0}")]
    Config(String),
    #[error(
        "{0:?} is not in a store that this server may use; \
         an admin names those with --cloud-stores"
    )]
    NotAllowed(String),
    #[error("{0} does not exist")]
    NotFound(String),
    #[error("{0} changed while it was being read; try again")]
    Changed(String),
    #[error("the store refuses access to {0}")]
    Denied(String),
    /// A later attempt may succeed.
    #[error("unavailable, try again: {0}")]
    Failed(String),
}

impl CloudError {
    pub(crate) fn at(place: &impl Display, error: Error) -> Self {
        let mut cause = error.to_string();
        cause.truncate(cause.floor_char_boundary(MAX_CAUSE_BYTES));
        // The library's text stops short of a refused connection or an unknown certificate.
        let chain =
            std::iter::successors(Some(&error as &dyn std::error::Error), |e| (*e).source());
        let root = chain.last().map(ToString::to_string).unwrap_or_default();
        if root.len() <= MAX_CAUSE_BYTES && !cause.contains(&root) {
            cause = format!("{cause}: {root}");
        }
        let denied = || Self::Denied(format!("{place}: {cause}"));
        match error {
            Error::NotFound { .. } => Self::NotFound(place.to_string()),
            Error::InvalidPath { .. } => {
                Self::Config(format!("{place} holds a key that cannot be read: {cause}"))
            }
            Error::Precondition { .. } => Self::Changed(place.to_string()),
            Error::PermissionDenied { .. } | Error::Unauthenticated { .. } => denied(),
            // A failed listing has its status only in its text.
            _ if has_status(&error, "403") || has_status(&error, "401") => denied(),
            _ if has_status(&error, "404") => Self::NotFound(place.to_string()),
            _ => Self::Failed(format!("{place}: {cause}")),
        }
    }
}

pub(crate) fn has_status(error: &Error, status: &str) -> bool {
    error.to_string().contains(&format!("non-2xx status code: {status} "))
}
