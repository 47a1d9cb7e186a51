//! The process's allocator: jemalloc, with an exact count of the bytes in use.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::ffi::{CStr, c_char, c_void};
use std::ptr;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use tikv_jemalloc_ctl::{epoch, stats};
use tikv_jemalloc_sys::{mallctl, mallctlbymib, mallctlnametomib};
use tikv_jemallocator::Jemalloc;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// With one arena, the holes that one thread leaves are filled by any other: data that a loader
/// allocated is replaced piece by piece by the executor. With no threshold for oversized blocks, the
/// pages of a huge one go back to the system in the background, and not while the executor frees it.
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &[u8; 31] = b"narenas:1,oversize_threshold:0\0";

/// On a cache line of its own. Each counter wraps; only their sum means anything.
#[repr(align(128))]
struct Counter(AtomicUsize);

/// Written by the executor alone, which so needs no atomic read-modify-write.
static EXECUTOR_BYTES: Counter = Counter(AtomicUsize::new(0));
static OTHER_BYTES: Counter = Counter(AtomicUsize::new(0));

thread_local! {
    static IS_EXECUTOR: Cell<bool> = const { Cell::new(false) };
}

/// Gives the calling thread the cheaper counter, unless another has it.
pub fn claim_fast_counter() {
    static CLAIM: std::sync::Once = std::sync::Once::new();
    CLAIM.call_once(|| IS_EXECUTOR.set(true));
}

/// The bytes allocated and not yet freed, by size class.
#[inline]
pub fn used() -> usize {
    let sum = EXECUTOR_BYTES.0.load(Relaxed).wrapping_add(OTHER_BYTES.0.load(Relaxed));
    sum.cast_signed().max(0).cast_unsigned()
}

#[inline]
fn count(change: usize) {
    if IS_EXECUTOR.get() {
        EXECUTOR_BYTES.0.store(EXECUTOR_BYTES.0.load(Relaxed).wrapping_add(change), Relaxed);
    } else {
        OTHER_BYTES.0.fetch_add(change, Relaxed);
    }
}

/// How far apart the small size classes are. `cargo install` does not read the setting in `.cargo/config.toml`.
const QUANTUM: usize = match option_env!("JEMALLOC_SYS_WITH_LG_QUANTUM") {
    Some(log) => 1 << (log.as_bytes()[0] - b'0'),
    None => 16,
};

/// What jemalloc rounds a size up to: 8, or one of four classes for each doubling, at least [`QUANTUM`] apart.
#[inline]
fn size_class(size: usize) -> usize {
    let last_byte = size.saturating_sub(1);
    let spacing = if last_byte < 8 { 8 } else { 1 << ((last_byte | (4 * QUANTUM)).ilog2() - 2) };
    (last_byte | (spacing - 1)) + 1
}

/// `Jemalloc` takes every block to be aligned to 16 bytes. With classes 8 bytes apart, that holds only
/// for sizes that are multiples of 16, so each size is padded to its alignment.
struct Counting;

// SAFETY: each method passes its caller's guarantees on to `Jemalloc`, with the layout padded alike.
unsafe impl GlobalAlloc for Counting {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the impl.
        counted(layout.pad_to_align(), |layout| unsafe { Jemalloc.alloc(layout) })
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the impl.
        counted(layout.pad_to_align(), |layout| unsafe { Jemalloc.alloc_zeroed(layout) })
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let layout = layout.pad_to_align();
        count(size_class(layout.size()).wrapping_neg());
        // SAFETY: as for the impl.
        unsafe { Jemalloc.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        let (layout, new_size) = (layout.pad_to_align(), new_size.next_multiple_of(layout.align()));
        let (old_class, new_class) = (size_class(layout.size()), size_class(new_size));
        // SAFETY: as for the impl.
        let moved = unsafe { Jemalloc.realloc(block, layout, new_size) };
        if !moved.is_null() {
            count(new_class.wrapping_sub(old_class));
        }
        moved
    }
}

#[inline]
fn counted(layout: Layout, allocate: impl FnOnce(Layout) -> *mut u8) -> *mut u8 {
    let block = allocate(layout);
    if !block.is_null() {
        count(size_class(layout.size()));
    }
    block
}

/// jemalloc's own figures, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Figures {
    /// Handed out, or waiting in a thread's cache.
    pub allocated: usize,
    /// On pages that hold some allocation.
    pub active: usize,
    /// On pages not yet given back to the system.
    pub resident: usize,
}

pub fn figures() -> Figures {
    let read = || -> tikv_jemalloc_ctl::Result<Figures> {
        epoch::advance()?;
        let (allocated, active) = (stats::allocated::read()?, stats::active::read()?);
        Ok(Figures { allocated, active, resident: stats::resident::read()? })
    };
    read().unwrap_or_default()
}

pub fn name() -> String {
    let version = tikv_jemalloc_ctl::version::read().unwrap_or_default();
    format!("jemalloc-{}", version.split('-').next().unwrap_or_default())
}

/// jemalloc's report on itself.
pub fn report() -> String {
    unsafe extern "C" fn append(report: *mut c_void, text: *const c_char) {
        // SAFETY: `report` is the string below, and jemalloc passes a C string.
        unsafe { (*report.cast::<String>()).push_str(&CStr::from_ptr(text).to_string_lossy()) }
    }
    let mut report = String::new();
    // SAFETY: the callback runs only during the call, while `report` is not otherwise used.
    unsafe {
        tikv_jemalloc_sys::malloc_stats_print(Some(append), ptr::from_mut(&mut report).cast(), ptr::null())
    };
    report
}

/// Sets a switch, or with `None` runs an action. Returns whether jemalloc accepted it.
fn control(name: &CStr, mut value: Option<bool>) -> bool {
    let (new, len) = value.as_mut().map_or((ptr::null_mut(), 0), |value| (ptr::from_mut(value).cast(), 1));
    // SAFETY: `new` points to `len` bytes, and jemalloc checks that length against the control's type.
    unsafe { mallctl(name.as_ptr(), ptr::null_mut(), ptr::null_mut(), new, len) == 0 }
}

/// Whether a thread of jemalloc's gives unused pages back, also while the node is idle.
pub fn set_background_purging(is_on: bool) {
    control(c"background_thread", Some(is_on));
}

/// Gives every unused page back to the system now.
pub fn purge() -> bool {
    // 4096 stands for all arenas.
    control(c"arena.4096.purge", None)
}

/// Hands the blocks that this thread has freed back to the arena.
pub fn flush_thread_cache() {
    control(c"thread.tcache.flush", None);
}

/// Tells which allocations lie in sparse slabs. While it lives, this thread's cache is off, so that a
/// block that is allocated anew comes from the slab being filled, and not from one just vacated.
pub struct SlabProbe {
    query: [usize; 3],
}

/// The answer to `experimental.utilization.query`.
#[derive(Default)]
#[repr(C)]
struct Utilization {
    filling_slab: usize,
    free: usize,
    blocks: usize,
    slab_bytes: usize,
    class_free: usize,
    class_blocks: usize,
}

impl SlabProbe {
    pub fn new() -> Option<Self> {
        let (mut query, mut len) = ([0; 3], 3);
        let name = c"experimental.utilization.query";
        // SAFETY: `query` has room for `len` components.
        let is_known = unsafe { mallctlnametomib(name.as_ptr(), query.as_mut_ptr(), &raw mut len) == 0 };
        (is_known && control(c"thread.tcache.enabled", Some(false))).then(|| Self { query })
    }

    /// Whether moving the allocation at `address` helps to empty a slab.
    pub fn is_sparse(&self, mut address: *const u8) -> bool {
        let (mut slab, mut len) = (Utilization::default(), size_of::<Utilization>());
        // SAFETY: both buffers have the stated lengths. jemalloc only looks the address up in its own maps.
        let status = unsafe {
            let (answer, question) = ((&raw mut slab).cast(), (&raw mut address).cast());
            mallctlbymib(
                self.query.as_ptr(),
                self.query.len(),
                answer,
                &raw mut len,
                question,
                size_of::<usize>(),
            )
        };
        let is_filling = address.addr().wrapping_sub(slab.filling_slab) < slab.slab_bytes;
        if status != 0 || slab.free == 0 || is_filling {
            return false;
        }
        // A slab a little fuller than its class's average counts too, or evenly thin slabs would all stay.
        let (held, class_held) = (slab.blocks - slab.free, slab.class_blocks - slab.class_free);
        held * slab.class_blocks * 8 <= class_held * slab.blocks * 9
    }
}

impl Drop for SlabProbe {
    fn drop(&mut self) {
        control(c"thread.tcache.enabled", Some(true));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn size_classes_are_jemallocs() {
        for size in
            (1..5000).chain((12..32).flat_map(|shift| [(1 << shift) - 1, 1 << shift, (1 << shift) + 1]))
        {
            // SAFETY: the size is not zero.
            assert_eq!(size_class(size), unsafe { tikv_jemalloc_sys::nallocx(size, 0) }, "{size}");
        }
    }

    #[test]
    fn blocks_are_aligned_whatever_their_size() {
        for (size, align) in (1..100).flat_map(|size| [8, 16, 32, 64].map(|align| (size, align))) {
            let layout = Layout::from_size_align(size, align).unwrap();
            // SAFETY: the sizes are not zero, and each block is freed with its last layout.
            unsafe {
                let blocks = [(); 4].map(|()| ALLOCATOR.alloc(layout));
                let grown = blocks.map(|block| ALLOCATOR.realloc(block, layout, size + 8));
                assert!(blocks.iter().chain(&grown).all(|block| block.addr() % align == 0), "{layout:?}");
                let layout = Layout::from_size_align(size + 8, align).unwrap();
                grown.into_iter().for_each(|block| ALLOCATOR.dealloc(block, layout));
            }
        }
    }

    #[test]
    fn there_is_one_arena() {
        assert_eq!(tikv_jemalloc_ctl::opt::narenas::read(), Ok(1));
    }
}
