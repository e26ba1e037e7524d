//! The one reader of delimited text, for chains, curves and prices alike.

use std::io::{self, Read};
use std::path::{Path, PathBuf};

use csv::{ReaderBuilder, StringRecord};

use super::FileError;
use super::numbers::DecimalMark;
use super::text::{self, Stream};

const MAX_ROW_BYTES: usize = 1 << 20;
/// How many rows of titles may come before a header.
const MAX_TITLE_ROWS: usize = 50;

pub(super) struct Table {
    path: PathBuf,
    reader: csv::Reader<RowLimit>,
    row: Row,
}

#[derive(Debug, Clone)]
pub(super) struct Row {
    cells: StringRecord,
    mark: DecimalMark,
}

impl Row {
    pub(super) fn line(&self) -> u64 {
        self.cells.position().map_or(0, csv::Position::line)
    }

    pub(super) fn len(&self) -> usize {
        self.cells.len()
    }

    /// Trimmed, and empty past the end of the row.
    pub(super) fn text(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or_default().trim()
    }

    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(str::trim)
    }

    /// Empty, or one of the marks that programs write for no value.
    pub(super) fn is_blank(&self, column: usize) -> bool {
        ["", "-", "--", "na", "n/a", "#n/a", "nan", "null", "none"]
            .iter()
            .any(|mark| self.text(column).eq_ignore_ascii_case(mark))
    }

    pub(super) fn number(&self, column: usize) -> Option<f64> {
        self.mark.parse(self.text(column).trim_end_matches(['%', ' ']))
    }

    /// The columns whose heading is one of `names`, whatever its case, spaces and punctuation.
    pub(super) fn columns<'a>(&'a self, names: &'a [&str]) -> impl Iterator<Item = usize> + 'a {
        let plain = |heading: &str| heading.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
        self.texts()
            .enumerate()
            .filter(move |(_, heading)| names.contains(&plain(heading).as_str()))
            .map(|(column, _)| column)
    }

    pub(super) fn column(&self, names: &[&str]) -> Option<usize> {
        self.columns(names).next()
    }
}

impl Table {
    pub(super) fn open(path: &Path) -> Result<Self, FileError> {
        let (sample, stream) =
            text::open(path).and_then(text::peek).map_err(|error| FileError::new(path, None, error))?;
        if sample.trim_ascii().is_empty() {
            return Err(FileError::new(path, None, "the file is empty"));
        }
        let (delimiter, mark) = dialect(&sample);
        let reader = builder(delimiter).from_reader(RowLimit { stream, bytes: 0 });
        Ok(Self { path: path.to_owned(), reader, row: Row { cells: StringRecord::new(), mark } })
    }

    /// The next row that is not blank.
    pub(super) fn next_row(&mut self) -> Result<Option<&Row>, FileError> {
        loop {
            self.reader.get_mut().bytes = 0;
            match self.reader.read_record(&mut self.row.cells) {
                Ok(false) => return Ok(None),
                Ok(true) if self.row.texts().all(str::is_empty) => {}
                Ok(true) => return Ok(Some(&self.row)),
                Err(error) => return Err(FileError::new(&self.path, Some(self.reader.position().line()), error)),
            }
        }
    }

    /// Reads up to the first row that `recognise` takes for a header. Also returns the rows above it.
    pub(super) fn find_header<T>(
        &mut self,
        expected: &str,
        recognise: impl Fn(&Row) -> Option<T>,
    ) -> Result<(T, Vec<Row>), FileError> {
        let mut titles = Vec::new();
        while let Some(row) = self.next_row()?.filter(|_| titles.len() <= MAX_TITLE_ROWS) {
            match recognise(row) {
                Some(layout) => return Ok((layout, titles)),
                None => titles.push(row.clone()),
            }
        }
        Err(self.error(format!("found no header row; expected {expected}")))
    }

    pub(super) fn error(&self, cause: impl ToString) -> FileError {
        FileError::new(&self.path, None, cause)
    }
}

fn builder(delimiter: u8) -> ReaderBuilder {
    let mut builder = ReaderBuilder::new();
    builder.has_headers(false).flexible(true).delimiter(delimiter);
    builder
}

/// The delimiter that splits the most rows alike, and the decimal mark of the cells that it gives.
fn dialect(sample: &[u8]) -> (u8, DecimalMark) {
    let rows =
        |delimiter| builder(delimiter).from_reader(sample).into_records().map_while(Result::ok).collect::<Vec<_>>();
    let evenness = |rows: &[StringRecord]| {
        let mut widths: Vec<usize> = rows.iter().map(StringRecord::len).filter(|&width| width > 1).collect();
        widths.sort_unstable();
        widths.chunk_by(usize::eq).map(|same| (same.len(), same[0])).max()
    };
    let candidates = [b',', b'|', b'\t', b';'].map(|delimiter| (delimiter, rows(delimiter)));
    let (delimiter, rows) = candidates.into_iter().max_by_key(|(_, rows)| evenness(rows)).unwrap_or_default();
    let cells: Vec<&str> = rows.iter().flatten().map(str::trim).collect();
    (delimiter, DecimalMark::of(cells.iter().copied()))
}

/// Stops a row with no end, such as one with an unclosed quote, from filling the memory.
struct RowLimit {
    stream: Stream,
    bytes: usize,
}

impl Read for RowLimit {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.bytes > MAX_ROW_BYTES {
            return Err(io::Error::other("a row is over 1 MiB long: is a quote mark left open?"));
        }
        self.stream.read(buffer).inspect(|count| self.bytes += count)
    }
}
