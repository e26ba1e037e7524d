//! `skewd schema`

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::Args;

use super::print;

/// Each file's path, as others import it, and its text.
const SOURCES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/sources.rs"));
const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.binpb"));

/// Print the .proto files of the wire protocol
#[derive(Args)]
#[command(after_help = "Example:\n  skewd schema --out schema")]
pub(super) struct Schema {
    /// Write them under this folder, ready for protoc or buf
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print them compiled, as a binary FileDescriptorSet
    #[arg(long, conflicts_with = "out")]
    descriptors: bool,
}

impl Schema {
    pub(super) fn run(self) -> anyhow::Result<()> {
        if self.descriptors {
            anyhow::ensure!(!io::stdout().is_terminal(), "the descriptors are binary; send them to a file or a pipe");
            return Ok(io::stdout().write_all(DESCRIPTORS)?);
        }
        for (name, text) in SOURCES {
            let Some(path) = self.out.as_ref().map(|folder| folder.join(name)) else {
                writeln!(io::stdout(), "// {name}\n{text}")?;
                continue;
            };
            let folder = path.parent().unwrap_or(&path);
            std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
            print::file(&path, text)?;
        }
        Ok(())
    }
}
