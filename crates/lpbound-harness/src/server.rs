//! A server in a temporary directory, reachable only through a Unix socket there.

use crate::Session;
use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// Stopped and deleted when dropped.
pub struct Server {
    bindir: PathBuf,
    directory: PathBuf,
    user: Option<u32>,
    process: Option<Child>,
}

/// Waits until `condition` holds, and fails if it has not within a minute.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Keeps owners and permissions, which PostgreSQL checks.
fn copy_directory(from: &Path, to: &Path) {
    let status = Command::new("cp").arg("-a").arg(from).arg(to).status().expect("cp");
    assert!(status.success(), "could not copy {}", from.display());
}

impl Server {
    /// A running server that preloads lpbound. Each of `settings` is a line of `postgresql.conf`.
    pub fn start(settings: &[&str]) -> Server {
        let mut server = Server::empty(None);
        server.init();
        server.configure(settings);
        server.launch();
        server
    }

    /// A server with no data directory yet, from these programs or those that `scripts/staged` provides.
    pub fn empty(bindir: Option<&Path>) -> Server {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let staged = || {
            std::env::var_os("LPBOUND_BINDIR").expect("LPBOUND_BINDIR; run this through make or scripts/staged").into()
        };
        let directory = std::env::temp_dir().join(format!(
            "lpbound-{}-{}",
            std::process::id(),
            COUNT.fetch_add(1, Ordering::Relaxed)
        ));
        fs::create_dir(&directory).expect("a temporary directory");
        let user = (directory.metadata().expect("its owner").uid() == 0).then_some(NOBODY);
        chown(&directory, user, user).expect("a change of owner");
        Server { bindir: bindir.map_or_else(staged, Path::to_owned), directory, user, process: None }
    }

    /// Makes the data directory. The servers of one installation all get the same system identifier.
    pub fn init(&self) {
        copy_directory(&self.template(), &self.data());
        self.configure(&[
            "listen_addresses = ''",
            "fsync = off",
            "autovacuum = off",
            "lpbound.autocollect = off",
            "jit = off",
            "timezone = 'UTC'",
        ]);
        self.configure(&["shared_preload_libraries = 'lpbound'", "statement_timeout = '5min'"]);
    }

    /// The installation's data directory as `initdb` leaves it. The first server to need it makes it.
    fn template(&self) -> PathBuf {
        // `scripts/staged` makes this folder, and deletes it with the rest of its copy.
        let folder = self.bindir.join("template");
        let lock = File::open(&folder).expect("an installation from scripts/staged");
        lock.lock().expect("a lock on the template");
        let template = folder.join("data");
        if !template.exists() {
            let options = ["--no-sync", "--data-checksums", "--locale=C", "--encoding=UTF8", "--username=postgres"];
            let partial = folder.join("partial");
            let _ = fs::remove_dir_all(&partial);
            chown(&folder, self.user, self.user).expect("a change of owner");
            self.tool("initdb", &[&options[..], &["--auth=trust", &partial.display().to_string()]].concat());
            fs::rename(partial, &template).expect("the template");
        }
        template
    }

    /// A running standby that streams from this server.
    pub fn standby(&self) -> Server {
        let mut standby = Server::empty(Some(&self.bindir));
        let data = standby.data().display().to_string();
        self.tool("pg_basebackup", &["--no-sync", "--checkpoint=fast", "--write-recovery-conf", "--pgdata", &data]);
        standby.launch();
        standby
    }

    /// Adds settings, for the next start or reload.
    pub fn configure(&self, settings: &[&str]) {
        let path = self.data().join("postgresql.conf");
        let text = fs::read_to_string(&path).expect("the configuration");
        fs::write(path, format!("{text}{}\n", settings.join("\n"))).expect("the configuration");
    }

    /// With `LPBOUND_VALGRIND`, which names a file of suppressions, the server runs under Valgrind.
    fn postmaster(&self) -> Command {
        let Ok(suppressions) = std::env::var("LPBOUND_VALGRIND") else { return self.command("postgres") };
        let mut command = self.command("/usr/bin/valgrind");
        command.args(["--quiet", "--leak-check=no", "--num-callers=24", "--error-markers=VALGRIND-BEGIN,VALGRIND-END"]);
        command.arg(format!("--suppressions={suppressions}")).arg(self.bindir.join("postgres"));
        command
    }

    pub fn launch(&mut self) {
        let log = File::options().create(true).append(true).open(self.directory.join("log")).expect("a log file");
        let mut command = self.postmaster();
        self.process =
            Some(command.arg("-k").arg(&self.directory).stdout(Stdio::null()).stderr(log).spawn().expect("postgres"));
        eventually("the server accepts connections", || {
            let ended = self.process.as_mut().is_some_and(|process| !matches!(process.try_wait(), Ok(None)));
            assert!(!ended, "the server did not start:\n{}", self.log());
            // Trying to connect would put errors in the log.
            fs::read_to_string(self.data().join("postmaster.pid")).is_ok_and(|state| state.contains("\nready"))
        });
    }

    /// Stops the server in a mode of `pg_ctl`: `fast` or `immediate`.
    pub fn stop(&mut self, mode: &str) {
        if let Some(mut process) = self.process.take() {
            let _ = self.command("pg_ctl").args(["stop", "--no-wait", "--mode", mode]).output();
            let _ = process.wait();
        }
    }

    /// One of PostgreSQL's programs, set to use this server and nothing from the environment.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.bindir.join(program));
        command.env_clear().env("PATH", "/usr/bin:/bin").env("PGDATA", self.data()).env("PGHOST", &self.directory);
        command
            .env("PGUSER", "postgres")
            .env("PGDATABASE", "postgres")
            .current_dir(&self.directory)
            .stdin(Stdio::null());
        if let Some(user) = self.user {
            command.uid(user).gid(user);
        }
        command
    }

    /// Runs one of PostgreSQL's programs, and returns what it printed.
    #[track_caller]
    pub fn tool(&self, program: &str, arguments: &[&str]) -> String {
        let output = self.command(program).args(arguments).output().expect(program);
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        assert!(output.status.success(), "{program} failed:\n{text}");
        text
    }

    pub fn bindir(&self) -> &Path {
        &self.bindir
    }

    /// Holds the socket, and is a place for scratch files.
    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn data(&self) -> PathBuf {
        self.directory.join("data")
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.directory.join("log")).unwrap_or_default()).into_owned()
    }

    pub fn try_connect(&self, database: &str, user: &str) -> Result<Session, postgres::Error> {
        Session::connect(&self.directory, database, user)
    }

    #[track_caller]
    pub fn connect_to(&self, database: &str) -> Session {
        self.try_connect(database, "postgres").expect("a connection")
    }

    #[track_caller]
    pub fn connect(&self) -> Session {
        self.connect_to("postgres")
    }

    /// A session in a new database that has the extension.
    pub fn database(&self, name: &str) -> Session {
        self.connect().run(&format!("CREATE DATABASE {name}"));
        let mut session = self.connect_to(name);
        session.run("CREATE EXTENSION lpbound");
        session
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop("immediate");
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<String> = log.lines().map(|line| line.chars().take(300).collect()).collect();
            eprintln!("The server's log ends:\n{}", lines[lines.len().saturating_sub(12)..].join("\n"));
        }
        let log = self.log();
        let _ = fs::remove_dir_all(&self.directory);
        if let Some((_, report)) = log.split_once("VALGRIND-BEGIN").filter(|_| !std::thread::panicking()) {
            panic!("Valgrind has found a fault:{report:.4000}");
        }
    }
}
