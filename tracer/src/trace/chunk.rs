//! The framing of a trace: a preamble, then chunks of a head, records and stored data.

use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::os::unix::fs::FileExt;

use zstd::zstd_safe::{self, CCtx, DCtx};

use super::error::Flaw;
use super::limits;

/// The version of the format that this release writes, and the highest that it reads.
pub const FORMAT_VERSION: u32 = 1;

/// As in PNG, the high bit and the line ending expose a transfer that took the file for text.
pub const MAGIC: [u8; 8] = *b"\x89DITTO\r\n";
pub const PREAMBLE_SIZE: usize = 16;

/// The checksum, then the sizes of the records, of the data as stored, and of the data itself.
const HEAD_SIZE: usize = 16;

/// The checksum tells a damaged version number from a newer one.
pub fn preamble(version: u32) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &version.to_le_bytes()].concat();
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Covers the offset too, so that a whole chunk in the wrong place does not pass.
fn checksum(offset: u64, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

pub struct ChunkWriter {
    file: File,
    /// The end of the last whole chunk.
    length: u64,
    compressor: CCtx<'static>,
    compressed: Vec<u8>,
}

impl ChunkWriter {
    pub fn new(file: File) -> Self {
        Self { file, length: 0, compressor: CCtx::create(), compressed: Vec::new() }
    }

    pub fn length(&self) -> u64 {
        self.length
    }

    /// Appends a chunk, with its data compressed at the zstd `level` if there is one and that makes it smaller.
    pub fn write(&mut self, records: &[u8], data: &[u8], level: Option<i32>) -> io::Result<()> {
        check_sizes(records.len(), data.len()).map_err(io::Error::other)?;
        let mut shrunk = false;
        if let Some(level) = level.filter(|_| !data.is_empty()) {
            self.compressed.clear();
            self.compressed.reserve(zstd_safe::compress_bound(data.len()));
            shrunk = self.compressor.compress(&mut self.compressed, data, level).is_ok_and(|size| size < data.len());
        }
        let compressed = std::mem::take(&mut self.compressed);
        let result = self.write_stored(records, if shrunk { &compressed } else { data }, data.len());
        self.compressed = compressed;
        result
    }

    /// Appends a chunk whose data is already as it is to be stored.
    pub fn write_stored(&mut self, records: &[u8], stored: &[u8], data_size: usize) -> io::Result<()> {
        let preamble = if self.length == 0 { preamble(FORMAT_VERSION) } else { Vec::new() };
        let offset = self.length + preamble.len() as u64;
        let sizes = [records.len(), stored.len(), data_size].map(|size| (size as u32).to_le_bytes());
        let sum = checksum(offset, &[sizes.as_flattened(), records, stored]).to_le_bytes();
        let mut parts = [&preamble[..], &sum, sizes.as_flattened(), records, stored].map(IoSlice::new);
        if let Err(error) = write_all(&self.file, &mut parts) {
            // This fails on a pipe, and readers stop at the broken chunk in any case.
            let _ = self.file.set_len(self.length);
            return Err(error);
        }
        self.length = offset + (HEAD_SIZE + records.len() + stored.len()) as u64;
        Ok(())
    }
}

fn write_all(mut file: &File, mut parts: &mut [IoSlice]) -> io::Result<()> {
    while !parts.is_empty() {
        match file.write_vectored(parts) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut parts, written),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn check_sizes(records: usize, data: usize) -> Result<(), Flaw> {
    Flaw::check_limit("the size of a chunk's records", records as u64, limits::CHUNK_RECORDS as u64)?;
    Flaw::check_limit("the size of a chunk's data", data as u64, limits::CHUNK_DATA as u64)
}

/// A chunk whose checksum matches.
pub struct Chunk<'a> {
    pub records: &'a [u8],
    pub stored: &'a [u8],
    pub stored_size: u32,
    pub data_size: u32,
    /// Where the next chunk starts.
    pub end: u64,
}

pub struct ChunkReader {
    file: File,
    /// Starts with the records and the stored data of the chunk read last. It only grows, to spare the zeroing.
    body: Vec<u8>,
    decompressor: DCtx<'static>,
    decompressed: Vec<u8>,
    /// The offset of the chunk that `decompressed` belongs to. Small pieces share a chunk, and are read together.
    decompressed_at: Option<u64>,
}

impl ChunkReader {
    pub fn new(file: File) -> Self {
        Self { file, body: Vec::new(), decompressor: DCtx::create(), decompressed: Vec::new(), decompressed_at: None }
    }

    pub fn read(&mut self, offset: u64) -> Result<Chunk<'_>, Flaw> {
        let mut head = [[0; 4]; HEAD_SIZE / 4];
        read_exactly(&self.file, head.as_flattened_mut(), offset)?;
        let [sum, records_size, stored_size, data_size] = head.map(u32::from_le_bytes);
        check_sizes(records_size as usize, data_size as usize)?;
        if stored_size > data_size {
            return Err(Flaw::Malformed("a chunk stores more than its data"));
        }
        let body_size = (records_size + stored_size) as usize;
        if self.body.len() < body_size {
            self.body.resize(body_size, 0);
        }
        let body = &mut self.body[..body_size];
        read_exactly(&self.file, body, offset + HEAD_SIZE as u64)?;
        if sum != checksum(offset, &[head[1..].as_flattened(), body]) {
            return Err(Flaw::Checksum);
        }
        let end = offset + (HEAD_SIZE + body_size) as u64;
        let (records, stored) = body.split_at(records_size as usize);
        Ok(Chunk { records, stored, stored_size, data_size, end })
    }

    /// The data of the chunk at `offset`. It is verified anew, since the file may have changed since it was opened.
    pub fn data(&mut self, offset: u64) -> Result<&[u8], Flaw> {
        if self.decompressed_at != Some(offset) {
            let chunk = self.read(offset)?;
            let (start, data_size) = (chunk.records.len(), chunk.data_size as usize);
            let stored = start..start + chunk.stored_size as usize;
            if stored.len() == data_size {
                return Ok(&self.body[stored]);
            }
            self.decompressed_at = None;
            self.decompressed.clear();
            self.decompressed.reserve(data_size);
            if self.decompressor.decompress(&mut self.decompressed, &self.body[stored]) != Ok(data_size) {
                return Err(Flaw::Malformed("a chunk's data does not decompress"));
            }
            self.decompressed_at = Some(offset);
        }
        Ok(&self.decompressed)
    }
}

fn read_exactly(file: &File, buffer: &mut [u8], offset: u64) -> Result<(), Flaw> {
    file.read_exact_at(buffer, offset)
        .map_err(|error| if error.kind() == io::ErrorKind::UnexpectedEof { Flaw::CutShort } else { error.into() })
}
