//! The RDB and AOF file formats.
