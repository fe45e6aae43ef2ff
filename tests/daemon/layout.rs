//! The source keeps to the layout that docs/architecture.md describes. The levels are read from its table.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// Words that give away a clock, a lock, a file, a socket, a runtime or unseeded chance.
const IMPURE_WORDS: &str = "now( roughly_now elapsed( Instant Mutex RwLock OnceLock LazyLock Condvar \
    mpsc parking_lot dashmap quick_cache fs:: thread:: process:: env:: rustix libc socket2 \
    TcpStream TcpListener UdpSocket tokio fastrand tracing";

/// The modules of level 0 that have such things in them.
const IMPURE_VOCABULARY: [&str; 11] = [
    "accept",
    "access_log",
    "failures",
    "input",
    "fatal",
    "heap",
    "id_map",
    "limiter",
    "metrics",
    "parallel",
    "source",
];

/// Within these, no file imports one that imports it, directly or through others.
const ONE_WAY: [&str; 8] = [
    "catalog", "demux", "gateway", "layered", "ops", "sessions", "title", "viewing",
];

const MAX_FILES_OF_A_TYPE: usize = 5;

/// Such as `["gateway", "packed", "streams"]`.
type ModulePath = Vec<String>;

struct Level {
    number: u32,
    is_pure: bool,
}

fn levels() -> BTreeMap<&'static str, Level> {
    let mut levels = BTreeMap::new();
    let manual = include_str!("../../docs/architecture.md");
    let table = manual.split_once("| Level | Module | Job |\n").unwrap().1;
    for row in table.lines().skip(1).take_while(|row| !row.is_empty()) {
        let cells: Vec<_> = row.split('|').map(str::trim).collect();
        for module in cells[2].split(", ") {
            let level = Level {
                number: cells[1].parse().unwrap(),
                is_pure: cells[3].starts_with("Pure."),
            };
            levels.insert(module.trim_matches('`'), level);
        }
    }
    levels
}

/// The code of each file under `src`, without its comments and its unit tests.
fn sources() -> BTreeMap<ModulePath, String> {
    fn visit(folder: &Path, parent: &[String], sources: &mut BTreeMap<ModulePath, String>) {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.file_name().unwrap().to_str().unwrap();
            let child = |name: &str| [parent, &[name.to_owned()]].concat();
            let module = match name.strip_suffix(".rs") {
                None if path.is_dir() && name != "tests" => {
                    visit(&path, &child(name), sources);
                    continue;
                }
                None | Some("tests" | "lib" | "main") => continue,
                Some("mod") => parent.to_vec(),
                Some(name) => child(name),
            };
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let lines = code.lines().filter(|line| !line.trim().starts_with("//"));
            sources.insert(module, lines.collect::<Vec<_>>().join("\n"));
        }
    }
    let mut sources = BTreeMap::new();
    visit(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        &[],
        &mut sources,
    );
    sources
}

fn is_word(character: char) -> bool {
    character.is_alphanumeric() || character == '_'
}

/// Every path in the `code` of `module` that starts with `crate::` or `super::`, made absolute.
fn imports(module: &[String], code: &str) -> Vec<ModulePath> {
    let mut paths = Vec::new();
    for (start, _) in code
        .match_indices("crate::")
        .chain(code.match_indices("super::"))
    {
        if code[..start].ends_with("::") {
            continue;
        }
        // The length of the path where each open brace began.
        let (mut path, mut braces, mut rest) = (module.to_vec(), Vec::new(), &code[start..]);
        loop {
            let (word, after) = rest.split_at(rest.find(|c| !is_word(c)).unwrap_or(rest.len()));
            match word {
                "crate" => path.clear(),
                "super" => drop(path.pop()),
                _ => path.push(word.into()),
            }
            if let Some(inner) = after.strip_prefix("::{") {
                braces.push(path.len());
                rest = inner.trim_start();
            } else if let Some(next) = after.strip_prefix("::") {
                rest = next;
            } else {
                paths.push(path.clone());
                // On to the next item in braces, if there is one.
                rest = after;
                while !braces.is_empty() {
                    let at = rest.find([',', '}']).unwrap();
                    let is_closing = rest[at..].starts_with('}');
                    rest = rest[at + 1..].trim_start();
                    if is_closing {
                        braces.pop();
                    } else if !rest.starts_with('}') {
                        break;
                    }
                }
                let Some(length) = braces.last() else { break };
                path.truncate(*length);
            }
        }
    }
    paths
}

/// Panics with the members of a cycle, if `edges` has one.
fn assert_acyclic(mut edges: BTreeMap<String, BTreeSet<String>>) {
    loop {
        let remaining: BTreeSet<_> = edges.keys().cloned().collect();
        let used: BTreeSet<_> = edges.values().flatten().cloned().collect();
        edges.retain(|node, targets| used.contains(node) && !targets.is_disjoint(&remaining));
        if edges.len() == remaining.len() {
            assert!(edges.is_empty(), "these import each other: {remaining:?}");
            return;
        }
    }
}

#[test]
fn imports_are_found_in_every_form() {
    let module = ["a".to_owned(), "b".to_owned()];
    let code =
        "use crate::{c, d::{E, f::G,}, h as i};\nuse super::super::j;\nlet k = super::l::m(1, 2);";

    let found: Vec<_> = imports(&module, code)
        .iter()
        .map(|path| path.join("::"))
        .collect();

    assert_eq!(found, ["c", "d::E", "d::f::G", "h", "j", "a::l::m"]);
}

#[test]
fn a_module_uses_only_those_on_lower_levels() {
    let (levels, sources) = (levels(), sources());
    let modules: BTreeSet<_> = sources.keys().map(|module| module[0].as_str()).collect();
    assert_eq!(
        modules,
        levels.keys().copied().collect(),
        "the table lists every module"
    );

    let mut edges = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, code) in &sources {
        for path in imports(module, code)
            .iter()
            .filter(|path| path[0] != module[0])
        {
            let (own, used) = (levels[&*module[0]].number, levels[&*path[0]].number);
            assert!(
                used < own || used == 0,
                "{module:?} on level {own} uses {path:?} on level {used}"
            );
            edges
                .entry(module[0].clone())
                .or_default()
                .insert(path[0].clone());
        }
    }
    assert_acyclic(edges);
}

#[test]
fn pure_modules_use_no_clock_lock_file_socket_or_runtime() {
    let (levels, mut pure) = (levels(), BTreeSet::new());
    for (module, code) in sources() {
        if !levels[&*module[0]].is_pure {
            continue;
        }
        for word in IMPURE_WORDS.split_whitespace() {
            let is_used = code
                .match_indices(word)
                .any(|(start, _)| !code[..start].ends_with(is_word));
            assert!(!is_used, "{module:?} is pure, and uses {word}");
        }
        for path in imports(&module, &code) {
            let used = path[0].as_str();
            let is_vocabulary = levels[used].number == 0 && !IMPURE_VOCABULARY.contains(&used);
            assert!(
                is_vocabulary || levels[used].is_pure,
                "{module:?} is pure, and uses {path:?}"
            );
        }
        pure.insert(module[0].clone());
    }
    for module in ["link", "media", "plan", "policy", "title"] {
        assert!(pure.contains(module), "{module} is no longer pure");
    }
}

#[test]
fn imports_between_the_files_that_serve_a_viewing_run_one_way() {
    let sources = sources();
    let mut edges = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, code) in sources
        .iter()
        .filter(|(module, _)| ONE_WAY.contains(&&*module[0]))
    {
        let name = module.join("::");
        // A file counts as used by the one that declares it.
        if let [parent @ .., _] = &module[..] {
            edges
                .entry(parent.join("::"))
                .or_default()
                .insert(name.clone());
        }
        for mut path in imports(module, code) {
            while !sources.contains_key(&path) {
                path.pop();
            }
            if path != *module {
                edges
                    .entry(name.clone())
                    .or_default()
                    .insert(path.join("::"));
            }
        }
    }
    assert!(edges.contains_key("gateway::files"));
    assert_acyclic(edges);
}

#[test]
fn no_type_has_its_methods_in_more_than_a_handful_of_files() {
    let mut files = BTreeMap::<_, BTreeSet<_>>::new();
    for (module, code) in sources() {
        let heads = code
            .lines()
            .filter(|line| line.starts_with("impl") && !line.contains(" for "));
        for head in heads {
            let after_generics = if head.starts_with("impl<") {
                head.split_once("> ")
            } else {
                head.split_once(' ')
            };
            let name = after_generics.unwrap().1.split(['<', ' ']).next().unwrap();
            files
                .entry(format!("{}::{name}", module[0]))
                .or_default()
                .insert(module.join("::"));
        }
    }
    assert!(files.contains_key("cache::Cache"));
    for (name, files) in files {
        assert!(
            files.len() <= MAX_FILES_OF_A_TYPE,
            "{name} has methods in {files:?}"
        );
    }
}
