//! Who is asking.

use datafusion::common::Result;

/// The default may only read.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    /// Empty where there are no logins.
    pub name: String,
    pub may_write: bool,
    /// Sees everybody's queries.
    pub is_admin: bool,
}

impl Caller {
    pub(crate) fn require_write(&self) -> Result<()> {
        if self.may_write {
            Ok(())
        } else {
            Err(crate::Refusal::ReadOnly(self.name.clone()).into())
        }
    }
}
