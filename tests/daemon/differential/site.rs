//! Files with random oddities and guards, and an origin that serves them.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;

use bytes::Bytes;
use fastrand::Rng;
use parking_lot::Mutex;

use crate::support::films::{HLS, playlist};
use crate::support::{Exchange, KIB, Origin, Reply, Request, content};

pub const MEMBERS: [&str; 2] = ["ann", "bob"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Film,
    /// A film whose name does not show it.
    Download,
    Key,
    Script,
    Playlist,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guard {
    None,
    Header(&'static str),
    /// The parameter `pass`, which is left out of cache keys.
    Query,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ranges {
    Honoured,
    Ignored,
    IgnoredAndChunked,
    Shortened,
    Rejected,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Validators {
    Both,
    WeakTag,
    Date,
    None,
}

#[derive(Clone, Debug)]
pub struct OddFile {
    pub path: String,
    pub kind: Kind,
    length: usize,
    pub guard: Guard,
    /// The status that strangers get. With 200 it is a login page.
    refusal: u16,
    /// Each member gets other bytes.
    is_personal: bool,
    control: Option<&'static str>,
    validators: Validators,
    pub ranges: Ranges,
    compresses: bool,
    says_no_coding: bool,
    is_redirected: bool,
    /// Each value of the parameter `once` is good for one GET.
    pub is_single_use: bool,
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl OddFile {
    pub fn random(rng: &mut Rng, number: usize) -> Self {
        let (kind, extension) = pick(
            rng,
            &[
                (Kind::Film, ".mp4"),
                (Kind::Film, ".ts"),
                (Kind::Download, ""),
                (Kind::Key, ".key"),
                (Kind::Script, ".js"),
                (Kind::Playlist, ".m3u8"),
            ],
        );
        let header = pick(
            rng,
            &["Cookie", "X-Media-Token", "Authorization", "Referer"],
        );
        let guard = pick(
            rng,
            &[
                Guard::None,
                Guard::Header(header),
                Guard::Header(header),
                Guard::Query,
            ],
        );
        let controls = [
            "max-age=600",
            "public, max-age=600",
            "no-cache",
            "private",
            "no-store",
        ];
        let ranges = [
            Ranges::Ignored,
            Ranges::IgnoredAndChunked,
            Ranges::Shortened,
            Ranges::Rejected,
        ];
        let mut file = Self {
            path: format!(
                "/{}/{number}{extension}",
                if guard == Guard::Query {
                    "signed"
                } else {
                    "files"
                }
            ),
            kind,
            length: rng.usize(100..300 * KIB),
            guard,
            refusal: pick(rng, &[401, 403, 404, 302, 200]),
            is_personal: false,
            control: rng.bool().then(|| pick(rng, &controls)),
            validators: pick(
                rng,
                &[
                    Validators::Both,
                    Validators::Both,
                    Validators::WeakTag,
                    Validators::Date,
                    Validators::None,
                ],
            ),
            ranges: if rng.bool() {
                Ranges::Honoured
            } else {
                pick(rng, &ranges)
            },
            compresses: matches!(kind, Kind::Script | Kind::Playlist) && rng.bool(),
            says_no_coding: rng.u8(..8) == 0,
            is_redirected: matches!(kind, Kind::Film | Kind::Download) && rng.u8(..5) == 0,
            is_single_use: false,
        };
        // A server that gives two films one validator is broken. One that does so for playlists is usual.
        let can_differ =
            matches!(kind, Kind::Key | Kind::Playlist) || file.validators == Validators::None;
        file.is_personal =
            guard != Guard::None && can_differ && !file.may_be_shared() && rng.bool();
        file.is_single_use =
            !matches!(file.ranges, Ranges::Shortened | Ranges::Rejected) && rng.u8(..8) == 0;
        file
    }

    /// Whether the origin has given its leave to serve it to anybody.
    pub fn may_be_shared(&self) -> bool {
        let is_invited = |control: &str| {
            control.starts_with("public")
                || control.starts_with("max-age") && self.kind == Kind::Script
        };
        self.guard != Guard::Query && self.control.is_some_and(is_invited)
    }

    /// What a member of this `name` gets, or anybody if it has no guard.
    pub fn bytes_for(&self, name: &str) -> Bytes {
        let name = if self.is_personal { name } else { "" };
        match self.kind {
            Kind::Film | Kind::Download => content((&self.path, name), self.length),
            Kind::Key => content((&self.path, name), 16),
            Kind::Script => format!("// {} {name}\n", self.path)
                .repeat(self.length / 20)
                .into(),
            Kind::Playlist => playlist(1 + self.length / 200, 4)
                .replace(".ts", &format!(".ts?for={name}"))
                .into(),
        }
    }

    fn member_in<'a>(&self, request: &'a Request) -> Option<&'a str> {
        let name = match self.guard {
            Guard::None => return Some(""),
            Guard::Header(header) => request.headers.get(header),
            Guard::Query => request.parameter("pass"),
        };
        name.filter(|name| MEMBERS.contains(name))
    }

    fn publish(&self, origin: &Origin) {
        let content_type = match self.kind {
            Kind::Film | Kind::Download => "video/mp4",
            Kind::Key => "application/octet-stream",
            Kind::Script => "text/javascript",
            Kind::Playlist => HLS,
        };
        let path = &self.path;
        origin.put_bytes(path, content_type, self.bytes_for(""));
        if self.validators != Validators::Both {
            origin.remove_validators(path);
        }
        match self.validators {
            Validators::WeakTag => origin.set_header(path, "ETag", "W/\"weak\""),
            Validators::Date => {
                origin.set_header(path, "Last-Modified", "Sun, 06 Nov 1994 12:00:00 GMT")
            }
            Validators::Both | Validators::None => {}
        }
        self.control
            .inspect(|control| origin.set_header(path, "Cache-Control", control));
        if self.says_no_coding {
            origin.set_header(path, "Content-Encoding", "none");
        }
    }

    fn refusal(&self) -> Reply {
        let mut reply = Reply::new(self.refusal, "<form>log in</form>");
        reply.headers.set("Content-Type", "text/html");
        reply.headers.set("Location", "/login");
        reply
    }

    fn answer(&self, exchange: &mut Exchange, used: &Mutex<HashSet<String>>) -> io::Result<()> {
        let request = exchange.request.clone();
        let is_at_storage = request.parameter("storage").is_some();
        let Some(name) = request.parameter("storage").or(self.member_in(&request)) else {
            exchange.reply = self.refusal();
            return exchange.send();
        };
        let is_spent = |token: &str| request.method == "GET" && !used.lock().insert(token.into());
        if request.parameter("once").is_some_and(is_spent) {
            exchange.reply = Reply::new(410, "used");
            return exchange.send();
        } else if self.is_redirected && !is_at_storage {
            exchange.reply = Reply::redirect(&format!("{}?storage={name}", self.path));
            return exchange.send();
        }
        let bytes = self.bytes_for(name);
        match (self.ranges, request.range(bytes.len())) {
            (Ranges::Rejected, Some(_)) => {
                exchange.reply = Reply::new(400, "no ranges");
                return exchange.send();
            }
            (Ranges::Shortened, Some(range)) if range.len() > 40 * KIB => {
                let last = range.start + 40 * KIB - 1;
                exchange
                    .request
                    .headers
                    .set("Range", format!("bytes={}-{last}", range.start));
            }
            (Ranges::Ignored | Ranges::IgnoredAndChunked, _) => {
                exchange.request.headers.remove("Range")
            }
            _ => {}
        }
        exchange.rewrite(bytes);
        if self.compresses && exchange.reply.status == 200 {
            exchange.compress_if_offered();
        }
        if self.ranges == Ranges::IgnoredAndChunked {
            exchange.send_chunked()
        } else {
            exchange.send()
        }
    }
}

pub fn serve(files: &Arc<[OddFile]>) -> Origin {
    let (origin, files, used) = (Origin::start(), files.clone(), Mutex::default());
    files.iter().for_each(|file| file.publish(&origin));
    origin.script(move |exchange| {
        match files
            .iter()
            .find(|file| file.path == exchange.request.path())
        {
            Some(file) => file.answer(exchange, &used),
            None => exchange.send(),
        }
    });
    origin
}
