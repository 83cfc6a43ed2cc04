//! A source that holds an arena to its promises. What it gets back it unmaps, so any later use is a crash.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::HashMap;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

/// Is told a request, and how many bytes are out. It says whether to refuse.
type Rule = Box<dyn FnMut(Layout, usize) -> bool + Send>;

#[derive(Default)]
pub struct Source {
    /// The layout and the mapping of each piece that is out.
    pieces: Mutex<HashMap<usize, (Layout, usize)>>,
    held: AtomicUsize,
    calls: AtomicUsize,
    refuses: Mutex<Option<Rule>>,
    /// Runs at each refusal, with no lock held.
    pub when_short: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Source {
    pub fn held(&self) -> usize {
        self.held.load(Relaxed)
    }

    /// How often it has been asked for memory.
    pub fn calls(&self) -> usize {
        self.calls.load(Relaxed)
    }

    pub fn refuse(&self, rule: impl FnMut(Layout, usize) -> bool + Send + 'static) {
        *self.refuses.lock().unwrap() = Some(Box::new(rule));
    }

    pub fn limit(&self, bytes: usize) {
        self.refuse(move |layout, held| held + layout.size() > bytes);
    }
}

// SAFETY: each piece is aligned, within a mapping of its own. A failed assertion ends the test.
unsafe impl GlobalAlloc for Source {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        assert!(
            layout.size().is_multiple_of(4096) && layout.align() <= layout.size().next_power_of_two(),
            "{layout:?}"
        );
        assert!(crate::MASKED.get());
        self.calls.fetch_add(1, Relaxed);
        if self.refuses.lock().unwrap().as_mut().is_some_and(|refuses| refuses(layout, self.held())) {
            self.when_short.get().inspect(|call| call());
            return null_mut();
        }
        let (access, kind) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANON);
        // SAFETY: the mapping is a new one.
        let mapping = unsafe { libc::mmap(null_mut(), layout.size() + layout.align(), access, kind, -1, 0) };
        assert_ne!(mapping, libc::MAP_FAILED);
        let piece = mapping.cast::<u8>().map_addr(|address| address.next_multiple_of(layout.align()));
        // SAFETY: the bytes are the piece's. Bookkeeping must not count on finding zeros.
        unsafe { piece.write_bytes(0xab, layout.size().min(64 << 10)) };
        self.pieces.lock().unwrap().insert(piece.addr(), (layout, mapping.addr()));
        self.held.fetch_add(layout.size(), Relaxed);
        piece
    }

    unsafe fn dealloc(&self, piece: *mut u8, layout: Layout) {
        let (asked, mapping) = self.pieces.lock().unwrap().remove(&piece.addr()).expect("the piece is out");
        assert!(layout == asked && crate::MASKED.get());
        self.held.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the mapping is the piece's alone.
        assert_eq!(unsafe { libc::munmap(piece.with_addr(mapping).cast(), layout.size() + layout.align()) }, 0);
    }
}
