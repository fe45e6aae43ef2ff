//! The cache-tests.fyi suite, against default settings.

use std::collections::HashMap;
use std::process::Command;

use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;

use crate::support::tools::installed;
use crate::support::{Process, Proxy, command};

/// The suite's server listens on every interface unless its `listen` is given an address.
const SERVER: &str = "
    import { Server } from 'node:net'
    const listen = Server.prototype.listen
    Server.prototype.listen = function () {
        return listen.call(this, 0, '127.0.0.1', () => console.error('port', this.address().port))
    }
    await import('./server/server.mjs')";

/// Prints each test that was run, with its result.
const CLIENT: &str = "
    import fetch from 'node-fetch'
    import { runTests, getResults } from './client/runner.mjs'
    import groups from './tests/index.mjs'
    import surrogate from './tests/surrogate-control.mjs'
    await runTests([...groups, surrogate], fetch, false, process.argv[1])
    const results = getResults()
    const tests = [...groups, surrogate].flatMap(group => group.tests)
    const run = tests.filter(test => test.id in results)
    console.log(JSON.stringify(run.map(test => ({ ...test, result: results[test.id] }))))";

#[derive(Deserialize)]
struct Test {
    id: String,
    kind: Option<String>,
    #[serde(default)]
    depends_on: Vec<String>,
    result: Value,
}

fn node(script: &str) -> Command {
    let suite = installed("http-cache-tests-0.4.5/node_modules/http-cache-tests");
    let mut node = command("node");
    node.current_dir(suite);
    node.args(["--input-type=module", "--eval", script]);
    node
}

fn passes(tests: &HashMap<&str, &Test>, id: &str) -> bool {
    tests.get(id).is_some_and(|test| {
        test.result == true && test.depends_on.iter().all(|id| passes(tests, id))
    })
}

#[test]
fn enough_of_the_suite_passes() {
    let scratch = TempDir::new().unwrap();
    let mut server = Process::spawn(
        node(SERVER)
            .env("npm_config_protocol", "http")
            .env("npm_config_port", "0")
            .env("npm_config_pidfile", scratch.path().join("pid")),
    );
    let origin = format!("http://127.0.0.1:{}", server.announced("port "));
    let proxy = Proxy::before(&origin).start();

    let report = Process::output_of(node(CLIENT).arg(proxy.url("")));

    let tests: Vec<Test> = serde_json::from_str(&report).unwrap();
    let by_id = tests.iter().map(|test| (&*test.id, test)).collect();
    let scores = ["required", "optimal"].map(|kind| {
        let (passed, failed): (Vec<_>, Vec<_>) = tests
            .iter()
            .filter(|test| test.kind.as_deref().unwrap_or("required") == kind)
            .partition(|test| passes(&by_id, &test.id));
        let total = passed.len() + failed.len();
        println!(
            "{} of {total} {kind} tests pass, and these do not:",
            passed.len()
        );
        for test in failed {
            println!("  {} {} after {:?}", test.id, test.result, test.depends_on);
        }
        (passed.len(), total)
    });
    assert!(matches!(scores, [(141.., 165), (81.., 95)]), "{scores:?}");
}
