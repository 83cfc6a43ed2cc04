//! The objects that `alloc` keeps for one cache, in the order in which they came.

use core::ops::Range;
use core::ptr::NonNull;

use flagstone_boot::layout::PAGE_SIZE;

use crate::memory::pages;

const PER_PAGE: usize = PAGE_SIZE / size_of::<usize>() - 4;

type Link = Option<NonNull<Chunk>>;

/// One page of the list.
struct Chunk {
    /// Towards the oldest, and towards the newest.
    links: [Link; 2],
    used: Range<usize>,
    objects: [NonNull<u8>; PER_PAGE],
}

const OLDEST: usize = 0;
const NEWEST: usize = 1;

/// A queue that grows and shrinks a page at a time, straight from the page allocator.
///
/// Invariant: the chunks are linked both ways, are this list's alone, and are not empty, except
/// for the newest between [`make_room`](Self::make_room) and [`push`](Self::push).
#[derive(Default)]
pub struct Kept {
    ends: [Link; 2],
    len: usize,
}

// SAFETY: pages and objects may be used on any core.
unsafe impl Send for Kept {}

impl Kept {
    pub fn len(&self) -> usize {
        self.len
    }

    fn chunk(&mut self, link: Link) -> Option<&mut Chunk> {
        // SAFETY: by the invariant; links come only from this list.
        link.map(|mut chunk| unsafe { chunk.as_mut() })
    }

    /// Makes sure that one more object fits. Without a page for that, it is false.
    pub fn make_room(&mut self) -> bool {
        let newest = self.ends[NEWEST];
        if self.chunk(newest).is_some_and(|chunk| chunk.used.end < PER_PAGE) {
            return true;
        }
        let Some(new) = pages::alloc_page(true).map(NonNull::cast::<Chunk>) else { return false };
        // SAFETY: the page is new, and a chunk fills it.
        unsafe { new.write(Chunk { links: [newest, None], used: 0..0, objects: [NonNull::dangling(); PER_PAGE] }) };
        self.join([newest, Some(new)]);
        self.ends[NEWEST] = Some(new);
        true
    }

    /// Keeps the object that room was made for or, if there is none after all, gives the room up.
    pub fn push(&mut self, object: Option<NonNull<u8>>) {
        let newest = self.ends[NEWEST];
        if let (Some(chunk), Some(object)) = (self.chunk(newest), object) {
            chunk.objects[chunk.used.end] = object;
            chunk.used.end += 1;
            self.len += 1;
        }
        self.drop_if_empty(newest);
    }

    pub fn pop(&mut self, oldest: bool) -> Option<NonNull<u8>> {
        let end = self.ends[if oldest { OLDEST } else { NEWEST }];
        let chunk = self.chunk(end)?;
        let object = chunk.objects[if oldest { chunk.used.next() } else { chunk.used.next_back() }?];
        self.len -= 1;
        self.drop_if_empty(end);
        Some(object)
    }

    fn find(&mut self, address: usize) -> Option<(Link, usize)> {
        let mut link = self.ends[NEWEST];
        loop {
            let chunk = self.chunk(link)?;
            match chunk.used.clone().rfind(|&index| chunk.objects[index].addr().get() == address) {
                Some(index) => return Some((link, index)),
                None => link = chunk.links[OLDEST],
            }
        }
    }

    pub fn contains(&mut self, address: usize) -> bool {
        self.find(address).is_some()
    }

    pub fn remove(&mut self, address: usize) {
        if let Some((link, index)) = self.find(address)
            && let Some(chunk) = self.chunk(link)
        {
            chunk.objects.copy_within(index + 1..chunk.used.end, index);
            chunk.used.end -= 1;
            self.len -= 1;
            self.drop_if_empty(link);
        }
    }

    /// Makes an older and a newer chunk neighbours. A missing one stands for that end of the list.
    fn join(&mut self, pair: [Link; 2]) {
        for (this, other) in [(OLDEST, NEWEST), (NEWEST, OLDEST)] {
            match self.chunk(pair[this]) {
                Some(chunk) => chunk.links[other] = pair[other],
                None => self.ends[this] = pair[other],
            }
        }
    }

    fn drop_if_empty(&mut self, link: Link) {
        if let (Some(page), Some(chunk)) = (link, self.chunk(link))
            && chunk.used.is_empty()
        {
            let neighbours = chunk.links;
            self.join(neighbours);
            // SAFETY: the chunk came from `alloc_page`, and has been unlinked.
            unsafe { pages::free_page(page.cast()) };
        }
    }
}
