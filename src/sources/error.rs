//! A file that cannot be read, and rows that cannot.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};

/// What is wrong with a file, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct FileError {
    path: PathBuf,
    line: Option<u64>,
    cause: String,
}

impl FileError {
    pub(super) fn new(path: &Path, line: Option<u64>, cause: impl ToString) -> Self {
        Self { path: path.to_owned(), line, cause: cause.to_string() }
    }
}

impl fmt::Display for FileError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}, line {line}: {}", self.path.display(), self.cause),
            None => write!(f, "{}: {}", self.path.display(), self.cause),
        }
    }
}

/// Counts what a reader left out, by cause, with the first line of each.
#[derive(Debug, Default)]
pub(super) struct Skipped(BTreeMap<String, (u64, usize)>);

impl Skipped {
    pub(super) fn add(&mut self, line: u64, cause: impl ToString) {
        self.0.entry(cause.to_string()).or_insert((line, 0)).1 += 1;
    }

    pub(super) fn notes(&self) -> impl Iterator<Item = String> {
        self.0.iter().map(|(cause, (line, count))| format!("skipped {count}, the first on line {line}: {cause}"))
    }
}
