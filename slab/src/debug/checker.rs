//! The checks made when an object is allocated, freed, resized or validated.
//!
//! ```text
//!  Fresh ──► Live ◄──► Free          Damage is reported once and painted over. The object is
//!    └────────┴────┬────┘            condemned, and when it is next allocated or freed it is
//!              SetAside              set aside instead.
//! ```

use core::sync::atomic::AtomicUsize;

use super::finding::{Damage, Finding};
use super::guards::{Guards, MARGIN_MAX, RED_ZONE};
use super::header::{Call, HEADER, Header, Life, RECORDS, State, Stored};
use super::patterns::{MARGIN, Pattern};
use crate::api::flags::CacheFlags;
use crate::api::platform::Platform;
use crate::api::report::{Asked, BugKind, Detail};
use crate::api::spec::WORD;
use crate::raw::cell::PlainAccess;
use crate::raw::cpu::Cpu;
use crate::raw::lock::{Guard, Lock};
use crate::raw::machine::Machine;
use crate::raw::memory::{RawCell, align_up, cells_at};
use crate::raw::slot::OwnRow;

/// No page is smaller.
pub(super) const SMALLEST_PAGE: usize = 4096;

/// One cache's checks.
pub(crate) struct Checker {
    pub(crate) guards: Guards,
    /// What the cache is called in its objects' headers.
    pub(crate) id: u64,
    /// The red zones' pattern around a free object, and around a live one.
    red_zones: &'static [u64; 2],
    /// Guards the counts, and every header, red zone and poisoned byte.
    lock: Lock<()>,
    live: AtomicUsize,
    set_aside: AtomicUsize,
}

/// Why an object must not be handed out, or go back to the back end.
#[allow(clippy::large_enum_variant, reason = "a finding cannot be boxed by the heap that it is about")]
pub(crate) enum Objection {
    Found(Finding),
    /// It was damaged, and that has been reported before.
    Condemned,
    /// The back end took it for free, though it is not.
    ListedInError,
}

/// A checked object, and a view of each part of its slot.
///
/// Invariant: the checker's lock is held, or nobody else can reach the slot. So its guards and,
/// unless it is live, its bytes are ours.
pub(crate) struct Guarded<'a> {
    checker: &'a Checker,
    margin: &'a [RawCell<u64>],
    header: Stored<'a>,
    /// The left one and the right one.
    red_zones: Option<[&'a [RawCell<u64>]; 2]>,
    /// The object's `room` bytes, up to a whole word.
    words: &'a [RawCell<u64>],
    room: usize,
    _lock: Option<Guard<'a, ()>>,
}

impl Checker {
    pub(crate) fn new(guards: Guards, id: u64, red_zones: &'static [u64; 2]) -> Self {
        Self { guards, id, red_zones, lock: Lock::new(()), live: AtomicUsize::new(0), set_aside: AtomicUsize::new(0) }
    }

    /// How many objects have been allocated and not freed. Damage to a free list cannot change it.
    #[inline]
    pub(crate) fn live(&self) -> usize {
        self.live.get()
    }

    /// How many damaged objects have been taken out of use.
    pub(crate) fn set_aside(&self) -> usize {
        self.set_aside.get()
    }

    /// The object in a slot. With a `cpu` the lock is taken.
    ///
    /// # Safety
    /// The slot is this cache's, has that room, and stays. Without a `cpu`, nobody else can
    /// reach it.
    #[inline(always)]
    pub(crate) unsafe fn object<'a, P: Platform>(
        &'a self,
        cpu: Option<Cpu<'a, P>>,
        slot: usize,
        room: usize,
    ) -> Guarded<'a> {
        let _lock = cpu.map(|cpu| self.lock.lock(cpu));
        let object = slot + self.guards.obj_offset();
        let in_front = self.guards.obj_offset().checked_sub(self.guards.red_zone() + HEADER);
        let header = slot + in_front.expect("the cache is not checked");
        let margin = (header - slot).min(MARGIN_MAX) / WORD;
        let words = align_up(room, WORD) / WORD;
        let red_zones = (self.guards.red_zone() > 0).then_some([object - RED_ZONE, object + words * WORD]);
        // SAFETY: `Guards` gave the slot room for each of these parts, at multiples of a word.
        unsafe {
            Guarded {
                checker: self,
                margin: cells_at(header - margin * WORD, margin),
                header: Stored(cells_at(header, RECORDS)),
                red_zones: red_zones.map(|zones| zones.map(|zone| cells_at(zone, RED_ZONE / WORD))),
                words: cells_at(object, words),
                room,
                _lock,
            }
        }
    }

    /// Shows `f` the objects in some slots that nobody else has, each with that room.
    #[inline(always)]
    pub(crate) fn each_own<P: Platform>(&self, slots: &mut OwnRow, room: usize, mut f: impl FnMut(Guarded)) {
        assert!(self.guards.slot_size(room) <= slots.row().size);
        // SAFETY: the slot has that room, and by the invariant of `OwnRow` it is this cache's and ours.
        slots.row().addresses().for_each(|slot| f(unsafe { self.object::<P>(None, slot, room) }));
    }
}

/// What is left of the header that an object at any address would have, whichever cache it was of.
pub(crate) fn header_left_at<P: Platform>(machine: &Machine<P>, object: usize) -> Option<Header> {
    let lost = State { cache: 0, asked: Asked { size: 0, align: 0 }, mark: 0, life: Life::Unknown, condemned: false };
    [RED_ZONE, 0].into_iter().find_map(|zone| {
        let start = object.checked_sub(zone + HEADER)?;
        let readable =
            object.is_multiple_of(WORD) && [start, object].map(|end| machine.platform.contains(end)) == [true; 2];
        // SAFETY: the platform contains both ends, and the view is only read.
        let (header, _) = readable.then(|| Stored(unsafe { cells_at(start, RECORDS) }))?.read(lost);
        (header.state.life != Life::Unknown).then_some(header)
    })
}

/// The changes of life.
#[allow(clippy::result_large_err, reason = "a finding cannot be boxed by the heap that it is about")]
impl Guarded<'_> {
    /// Makes a new slot a fresh object.
    pub(crate) fn prepare(&self) {
        self.paint(&Header { state: self.idle(Life::Fresh), allocated: Call::default(), freed: Call::default() });
    }

    /// Makes an object live for a request, unless there is anything to be said about it.
    #[inline]
    pub(crate) fn try_allocate(&self, asked: Asked, mark: u16, allocated: Call) -> bool {
        let is_ready = |state: State| matches!(state.life, Life::Fresh | Life::Free);
        if !self.is_intact(is_ready, Life::Free) {
            return false;
        }
        let state = State { asked: Asked { size: asked.size.min(self.room), ..asked }, mark, ..self.idle(Life::Live) };
        self.turn(state, Some(allocated), Some(Call::default()));
        self.checker.live.set(self.checker.live() + 1);
        true
    }

    /// Makes an object free, unless there is anything to be said about it.
    #[inline]
    pub(crate) fn try_free(&self, freed: Call) -> bool {
        if !self.is_intact(|state| state.life == Life::Live, Life::Live) {
            return false;
        }
        self.turn(self.idle(Life::Free), None, Some(freed));
        self.checker.live.set(self.checker.live().saturating_sub(1));
        true
    }

    /// Deals with an object that [`try_allocate`](Self::try_allocate) has refused.
    #[cold]
    pub(crate) fn refuse_allocation(&self) -> Objection {
        let (header, damage) = self.examine(Life::Free);
        if matches!(header.state.life, Life::Live | Life::SetAside) {
            Objection::ListedInError
        } else {
            self.set_aside(header, damage)
        }
    }

    /// Deals with an object that [`try_free`](Self::try_free) has refused.
    #[cold]
    pub(crate) fn refuse_free(&self) -> Objection {
        let (header, damage) = self.examine(Life::Live);
        self.expect_live(header).err().unwrap_or_else(|| {
            self.checker.live.set(self.checker.live().saturating_sub(1));
            self.set_aside(header, damage)
        })
    }

    /// Moves a live object's right red zone, if the object is sound and has the room. Returns the
    /// size that it had, and whether that was done.
    pub(crate) fn resize(&self, to: Option<Asked>) -> Result<(usize, bool), Objection> {
        let (header, damage) = self.examine(Life::Live);
        self.expect_live(header)?;
        let to = to.filter(|to| (1..=self.room).contains(&to.size) && damage.is_none() && !header.state.condemned);
        if let Some(asked) = to {
            self.paint(&Header { state: State { asked, ..header.state }, ..header });
        }
        Ok((self.granted(header.state), to.is_some()))
    }

    /// Condemns the object if it has been damaged since it was last looked at.
    pub(crate) fn validate(&self) -> Option<Finding> {
        let (header, damage) = self.examine(Life::Unknown);
        let finding = self.finding(header, damage?);
        self.paint(&Header { state: State { condemned: true, ..header.state }, ..header });
        Some(finding)
    }

    #[inline]
    fn expect_live(&self, header: Header) -> Result<(), Objection> {
        match header.state.life {
            Life::Live | Life::Unknown => Ok(()),
            Life::Free | Life::SetAside => Err(Objection::Found(self.misuse(BugKind::DoubleFree))),
            Life::Fresh => Err(Objection::Found(self.misuse(BugKind::InvalidFree))),
        }
    }

    #[cold]
    fn set_aside(&self, header: Header, damage: Option<(Damage, bool)>) -> Objection {
        let objection = damage.map_or(Objection::Condemned, |damage| Objection::Found(self.finding(header, damage)));
        self.paint(&Header { state: self.idle(Life::SetAside), ..header });
        self.checker.set_aside.set(self.checker.set_aside() + 1);
        objection
    }

    /// The state of an object that nobody holds.
    #[inline]
    fn idle(&self, life: Life) -> State {
        State { cache: self.checker.id, asked: Asked { size: self.room, align: 0 }, mark: 0, life, condemned: false }
    }

    /// How many of an object's bytes its holder may use.
    #[inline]
    pub(crate) fn granted(&self, state: State) -> usize {
        if self.checker.guards.red_zone() > 0 { state.asked.size.min(self.room) } else { self.room }
    }
}

/// Reading and writing the guards.
impl Guarded<'_> {
    pub(crate) fn address(&self) -> usize {
        self.words.as_ptr().addr()
    }

    /// The header, with no look at the patterns.
    pub(crate) fn header(&self) -> Header {
        self.header.read(self.idle(Life::Unknown)).0
    }

    /// A finding on an object that is itself sound.
    #[cold]
    pub(crate) fn misuse(&self, kind: BugKind) -> Finding {
        self.finding(self.header(), (Damage { kind, address: self.address(), bytes: None }, false))
    }

    #[cold]
    fn finding(&self, header: Header, (damage, in_header_too): (Damage, bool)) -> Finding {
        // SAFETY: `examine` and `misuse` name only bytes of the slot, so the page is the heap's. The
        // view is only read, though a neighbour's bytes in it may be changing.
        let page = unsafe { cells_at(damage.address & !(SMALLEST_PAGE - 1), SMALLEST_PAGE) };
        let mut finding = Finding::with_dump(self.address(), header, damage, page);
        if in_header_too {
            finding.detail = Detail::Text("the header before the object is overwritten");
        }
        finding
    }

    /// The header, the first damage whose bytes are known, and whether the header has any. If the
    /// object's state is lost, its life is taken to be `assumed`.
    #[inline(never)]
    fn examine(&self, assumed: Life) -> (Header, Option<(Damage, bool)>) {
        let (header, in_header) = self.header.read(self.idle(assumed));
        let is_known = in_header.is_none() || header.state.life != Life::Unknown;
        let mut elsewhere = self.margin().damage();
        self.each_pattern(header.state, |pattern| elsewhere = elsewhere.or_else(|| pattern.damage()));
        // Of an object that may be live or free, only the margin's pattern is certain.
        let elsewhere = elsewhere.filter(|damage: &Damage| is_known || damage.address < self.header.address());
        (header, elsewhere.or(in_header).map(|damage| (damage, in_header.is_some())))
    }

    /// Whether no byte is wrong, and the state is one that is `wanted`, and has the patterns of `life`.
    #[inline(always)]
    fn is_intact(&self, wanted: impl Fn(State) -> bool, life: Life) -> bool {
        let state = self.header.state_if_intact();
        let Some(state) = state.filter(|&state| wanted(state) && !state.condemned) else { return false };
        let mut is_intact = self.margin().is_intact();
        self.each_pattern(
            State { life, ..state },
            #[inline(always)]
            |pattern| is_intact = is_intact && pattern.is_intact(),
        );
        is_intact
    }

    /// Writes all of the guards.
    fn paint(&self, header: &Header) {
        self.margin().paint();
        self.turn(header.state, Some(header.allocated), Some(header.freed));
    }

    /// Writes a state, the patterns that go with it, and those calls that are given.
    #[inline]
    fn turn(&self, state: State, allocated: Option<Call>, freed: Option<Call>) {
        self.header.write(state, allocated, freed);
        self.each_pattern(
            state,
            #[inline(always)]
            |pattern| pattern.paint(),
        );
    }

    #[inline]
    fn margin(&self) -> Pattern<'_> {
        Pattern::guard(self.margin, MARGIN)
    }

    /// Shows `f` the red zones and the poison of an object in that state.
    #[inline(always)]
    fn each_pattern(&self, state: State, mut f: impl FnMut(Pattern)) {
        let may_be_live = matches!(state.life, Life::Live | Life::Unknown);
        let size = || state.asked.size.min(self.room).max(1);
        if let Some([left, right]) = self.red_zones {
            let red = self.checker.red_zones[usize::from(may_be_live)];
            f(Pattern::guard(left, red));
            if let Some(slack) = Pattern::slack(self.words, size(), red) {
                f(slack);
            }
            f(Pattern::guard(right, red));
        }
        if !may_be_live && self.checker.guards.flags().contains(CacheFlags::POISON) {
            let [body, end] = Pattern::poison(self.words, size() - 1);
            f(body);
            f(end);
        }
    }
}
