//! The connections at one of a node's HTTP addresses: how many there may be, and how long a client may leave
//! an answer unread.
//!
//! At the limit, a new connection takes the place of the one that has been idle longest, so clients that only
//! connect lock nobody out. If all have requests under way, the new one is closed.
//!
//! The server stops polling an answer whose client does not read, so the answer cannot time itself out. It is
//! dropped from here, with the memory that its request has reserved.

mod answer;
mod socket;

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use tarn_proto::{descriptors, faults};
use tokio::sync::Semaphore;

pub use self::answer::Exchange;
use self::answer::Outgoing;
pub use self::socket::Socket;

/// A download has stalled if its client has taken nothing for this long.
const STALL: Duration = Duration::from_secs(60);
/// An answer gets so many times as long while data moves on its connection, which may be slow or shared.
const WHILE_MOVING: u32 = 10;
const SWEEP_EVERY: Duration = Duration::from_secs(1);

/// All connections at one address.
pub struct Connections {
    places: Arc<Semaphore>,
    open: Mutex<HashMap<u64, Arc<Connection>>>,
    serials: AtomicU64,
}

/// What a connection's socket and its requests share.
pub struct Connection {
    activity: Mutex<Activity>,
    is_closed: AtomicBool,
    /// The tasks to wake when it is closed from here.
    reader: AtomicWaker,
    writer: AtomicWaker,
}

struct Activity {
    /// When it was made, or last ended a request or sent data.
    moved: Instant,
    /// How many requests are under way.
    requests: usize,
    /// Their answers, and some that have ended.
    answers: Vec<Weak<Outgoing>>,
}

impl Connection {
    fn close(&self) {
        self.is_closed.store(true, Ordering::Release);
        self.reader.wake();
        self.writer.wake();
    }

    /// Since when it has had nothing to do, unless it has something or is closed already.
    fn idle_since(&self) -> Option<Instant> {
        let activity = self.activity.lock();
        let is_idle = activity.requests == 0 && !self.is_closed.load(Ordering::Acquire);
        is_idle.then_some(activity.moved)
    }

    /// Drops the answers that have stalled, and closes the connection if it has no other request.
    fn cut_stalled(&self, stall: Duration) {
        let (moved, answers) = {
            let activity = self.activity.lock();
            let answers = activity.answers.iter().filter_map(Weak::upgrade);
            (activity.moved, Vec::from_iter(answers))
        };
        let is_moving = moved.elapsed() < stall;
        let patience = stall * if is_moving { WHILE_MOVING } else { 1 };
        let cut = answers.iter().filter(|answer| answer.cut_after(patience));
        let cut = cut.count();
        if cut > 0 {
            tracing::debug!(answers = cut, "cut off a client that has stopped reading");
            if self.activity.lock().requests == 0 {
                self.close();
            }
        }
    }
}

impl Connections {
    pub fn new(limit: usize) -> Arc<Self> {
        Arc::new(Self {
            places: Arc::new(Semaphore::new(limit)),
            open: Mutex::default(),
            serials: AtomicU64::new(0),
        })
    }

    /// Gives a new connection its place, or closes it.
    pub async fn admit<T>(self: Arc<Self>, io: T) -> Option<Socket<T>> {
        if self.places.available_permits() == 0 && !self.close_idlest() {
            descriptors::note_shortage(
                "it has refused a connection, as all that it may have are busy",
            );
            return None;
        }
        let place = self.places.clone().acquire_owned().await.ok()?;
        let connection = Arc::new(Connection {
            activity: Mutex::new(Activity {
                moved: Instant::now(),
                requests: 0,
                answers: Vec::new(),
            }),
            is_closed: AtomicBool::new(false),
            reader: AtomicWaker::new(),
            writer: AtomicWaker::new(),
        });
        let serial = self.serials.fetch_add(1, Ordering::Relaxed);
        self.open.lock().insert(serial, connection.clone());
        Some(Socket {
            io,
            connection,
            serial,
            all: self,
            _place: place,
        })
    }

    /// Tells whether any was idle.
    fn close_idlest(&self) -> bool {
        let open = self.open.lock();
        let idle = open
            .values()
            .filter_map(|connection| Some((connection.idle_since()?, connection)));
        let idlest = idle.min_by_key(|(since, _)| *since);
        idlest.map(|(_, connection)| connection.close()).is_some()
    }

    /// Cuts off stalled downloads, and never returns.
    pub async fn sweep(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            let stall = if faults::is_on("hasty-stalls") {
                2 * SWEEP_EVERY
            } else {
                STALL
            };
            let open = Vec::from_iter(self.open.lock().values().cloned());
            for connection in open {
                connection.cut_stalled(stall);
            }
        }
    }
}
