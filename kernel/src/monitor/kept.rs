//! The objects that `alloc` keeps for one cache, in the order in which they came.

use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use flagstone_boot::layout::PAGE_SIZE;

use crate::memory::pages;
use crate::pattern::Xorshift;

const PER_PAGE: usize = PAGE_SIZE / size_of::<usize>() - 6;

/// Objects that are taken at random go in at most this many sweeps from the oldest to the newest.
/// A true shuffle would need an index of them all.
const SWEEPS: usize = 32;

/// How many pages all the lists have.
static PAGES: AtomicUsize = AtomicUsize::new(0);

pub fn pages() -> usize {
    PAGES.load(Relaxed)
}

type Link = Option<NonNull<Chunk>>;

/// One page of the list.
struct Chunk {
    /// Towards the oldest, and towards the newest.
    links: [Link; 2],
    used: Range<usize>,
    /// Every object's address lies in this, so that a search can pass most chunks by.
    addresses: Range<usize>,
    objects: [NonNull<u8>; PER_PAGE],
}

impl Chunk {
    fn push(&mut self, object: NonNull<u8>) {
        let address = object.addr().get();
        let lowest = if self.used.is_empty() { address } else { self.addresses.start.min(address) };
        self.addresses = lowest..self.addresses.end.max(address + 1);
        self.objects[self.used.end] = object;
        self.used.end += 1;
    }

    fn find(&self, address: usize) -> Option<usize> {
        if !self.addresses.contains(&address) {
            return None;
        }
        self.used.clone().rfind(|&index| self.objects[index].addr().get() == address)
    }

    /// Shows `keep` each object, the oldest first, and closes the gaps of those that it refuses.
    fn retain(&mut self, mut keep: impl FnMut(NonNull<u8>) -> bool) {
        let shown = self.used.clone();
        self.used.end = self.used.start;
        for index in shown {
            let object = self.objects[index];
            if keep(object) {
                self.push(object);
            }
        }
    }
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
        unsafe {
            new.write(Chunk { links: [newest, None], used: 0..0, addresses: 0..0, objects: [NonNull::dangling(); _] })
        };
        PAGES.fetch_add(1, Relaxed);
        self.join([newest, Some(new)]);
        self.ends[NEWEST] = Some(new);
        true
    }

    /// Keeps the object that room was made for or, if there is none after all, gives the room up.
    pub fn push(&mut self, object: Option<NonNull<u8>>) {
        let newest = self.ends[NEWEST];
        if let (Some(chunk), Some(object)) = (self.chunk(newest), object) {
            chunk.push(object);
            self.len += 1;
        }
        self.drop_if_empty(newest);
    }

    pub fn pop_newest(&mut self) -> Option<NonNull<u8>> {
        let newest = self.ends[NEWEST];
        let chunk = self.chunk(newest)?;
        let object = chunk.objects[chunk.used.next_back()?];
        self.len -= 1;
        self.drop_if_empty(newest);
        Some(object)
    }

    /// Gives up the oldest object and every `step`th after it to `take`, `count` in all.
    pub fn take_every(&mut self, step: usize, count: usize, take: impl FnMut(NonNull<u8>)) {
        self.sweep(count, |seen, _| seen % step == 0, take);
    }

    /// Gives up `count` objects to `take`, any one as likely as any other.
    pub fn take_random(&mut self, seed: u64, count: usize, mut take: impl FnMut(NonNull<u8>)) {
        let mut random = Xorshift::new(seed);
        let mut left = count;
        for sweeps_left in (1..=SWEEPS).rev() {
            let (share, len) = (left.div_ceil(sweeps_left), self.len);
            // Knuth's selection sampling: the odds are those still wanted among those still to come.
            self.sweep(share, |seen, taken| random.below(len - seen) < share - taken, &mut take);
            left -= share;
        }
    }

    /// Goes from the oldest object on, until it has given up `count`. `wanted` is told how many have
    /// been seen and how many taken, and decides about the next.
    fn sweep(&mut self, count: usize, mut wanted: impl FnMut(usize, usize) -> bool, mut take: impl FnMut(NonNull<u8>)) {
        let (mut link, mut seen, mut taken) = (self.ends[OLDEST], 0, 0);
        while let Some(chunk) = self.chunk(link).filter(|_| taken < count) {
            chunk.retain(|object| {
                let is_wanted = taken < count && wanted(seen, taken);
                seen += 1;
                if is_wanted {
                    take(object);
                    taken += 1;
                }
                !is_wanted
            });
            let next = chunk.links[NEWEST];
            self.drop_if_empty(link);
            link = next;
        }
        self.len -= taken;
    }

    /// Searches from the newest, which is what a user most often means.
    fn find(&mut self, address: usize) -> Option<(Link, usize)> {
        let mut link = self.ends[NEWEST];
        loop {
            let chunk = self.chunk(link)?;
            match chunk.find(address) {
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
            PAGES.fetch_sub(1, Relaxed);
            // SAFETY: the chunk came from `alloc_page`, and has been unlinked.
            unsafe { pages::free_page(page.cast()) };
        }
    }
}
