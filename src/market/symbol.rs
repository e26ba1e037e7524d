//! Names of underlyings, option roots and currencies.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use serde::Deserialize;

/// A name of 1 to 32 printable characters, with no space at either end. Cheap to clone.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct Symbol(Arc<str>);

/// Text that cannot be a [`Symbol`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("a name has 1 to 32 printable characters, with no space at either end")]
pub struct InvalidSymbol;

impl Symbol {
    /// For names written in the source.
    pub(crate) fn known(name: &'static str) -> Self {
        Self(name.into())
    }

    /// The name as text.
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Symbol {
    type Err = InvalidSymbol;

    fn from_str(name: &str) -> Result<Self, InvalidSymbol> {
        let fits = (1..=32).contains(&name.chars().count());
        let printable = name.trim() == name && !name.contains(char::is_control);
        if fits && printable { Ok(Self(name.into())) } else { Err(InvalidSymbol) }
    }
}

impl TryFrom<String> for Symbol {
    type Error = InvalidSymbol;

    fn try_from(name: String) -> Result<Self, InvalidSymbol> {
        name.parse()
    }
}

impl fmt::Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
