//! Runs a throwaway S3 server that cannot outlive this process.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread::{self, JoinHandle};
use std::{fs, io};

use crate::install::Program;
use crate::{ACCESS_KEY_ID, SECRET_ACCESS_KEY};

/// A shell script that kills the server when its own stdin ends, which happens when we close it or
/// die, even by `kill -9`. Only the server keeps its stdout open, so the end of that tells us that
/// the server has exited. It uses `kill -9` because SeaweedFS takes 30 s to stop gracefully.
const WATCHDOG: &str = r#"
    folder=$1; shift
    "$@" 3>&1 >"$folder/log" 2>&1 </dev/null &
    exec >&-
    read -r _
    kill -9 $!; wait $!; rm -rf "$folder"
"#;

pub(crate) struct Server {
    watchdog: Child,
    output: JoinHandle<()>,
    folder: PathBuf,
    pub address: SocketAddr,
}

impl Server {
    /// Returns before the server is ready.
    pub fn spawn(program: &Program) -> io::Result<Self> {
        let [s3, others @ ..] = free_ports()?;
        let folder = tempfile::Builder::new().prefix("minio-testbed-").tempdir()?;
        let mut command = Command::new("sh");
        command.args(["-c", WATCHDOG, "watchdog"]).arg(folder.path()).current_dir(folder.path());
        // Settings meant for the user's own servers must not reach this one.
        command.env_clear().env("HOME", folder.path());
        command.envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        match program {
            Program::Minio(path) => minio(&mut command, path, s3, others[0]),
            Program::SeaweedFs(path) => seaweedfs(&mut command, path, s3, others),
        }
        // In a group of its own, the watchdog survives a Ctrl-C to clean up after it.
        command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut watchdog = command.spawn()?;
        let pipe = watchdog.stdout.take();
        let output =
            thread::spawn(|| drop(pipe.map(|mut pipe| io::copy(&mut pipe, &mut io::sink()))));
        let address = (Ipv4Addr::LOCALHOST, s3).into();
        Ok(Self { watchdog, output, folder: folder.keep(), address })
    }

    pub fn has_exited(&self) -> bool {
        self.output.is_finished()
    }

    pub fn log_tail(&self) -> String {
        let log = fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        lines[lines.len().saturating_sub(10)..].join("\n")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        // Waiting closes the watchdog's input first.
        let _ = self.watchdog.wait();
    }
}

fn minio(command: &mut Command, program: &Path, s3: u16, console: u16) {
    command
        .arg(program)
        .args(["server", "data", "--quiet"])
        .arg(format!("--address=127.0.0.1:{s3}"))
        .arg(format!("--console-address=127.0.0.1:{console}"))
        .envs([("MINIO_ROOT_USER", ACCESS_KEY_ID), ("MINIO_ROOT_PASSWORD", SECRET_ACCESS_KEY)])
        .envs(["MINIO_UPDATE", "MINIO_BROWSER", "MINIO_CALLHOME_ENABLE"].map(|name| (name, "off")));
}

fn seaweedfs(command: &mut Command, program: &Path, s3: u16, ports: [u16; 7]) {
    let services = ["s3.port.grpc", "master.port", "master.port.grpc", "volume.port"];
    let services =
        services.into_iter().chain(["volume.port.grpc", "filer.port", "filer.port.grpc"]);
    command
        .arg(program)
        .args([
            "server",
            "-dir=.",
            "-ip=127.0.0.1",
            "-ip.bind=127.0.0.1",
            "-master.telemetry=false",
        ])
        .args(["-master.volumeSizeLimitMB=2048", "-volume.max=256", "-volume.minFreeSpace=100MiB"])
        // Without this, it waits twenty seconds for other masters.
        .arg("-master.peers=none")
        .arg("-s3")
        .args(catalogues_off(program))
        .args(["-s3.localSocket=s3.sock", "-filer.localSocket=filer.sock"])
        .arg(format!("-s3.port={s3}"))
        .args(services.zip(ports).map(|(flag, port)| format!("-{flag}={port}")))
        .envs([("AWS_ACCESS_KEY_ID", ACCESS_KEY_ID), ("AWS_SECRET_ACCESS_KEY", SECRET_ACCESS_KEY)]);
}

/// Flags that turn off the table catalogues, which take fixed ports. Each version has its own set.
fn catalogues_off(program: &Path) -> Vec<String> {
    let help = Command::new(program).args(["server", "-h"]).output().map(|it| it.stderr);
    let help = String::from_utf8_lossy(help.as_deref().unwrap_or_default());
    let flags = ["-s3.port.iceberg", "-s3.port.lance"].into_iter();
    flags.filter(|flag| help.contains(flag)).map(|flag| format!("{flag}=0")).collect()
}

/// Ports that were free a moment ago. If another process takes one first, the server exits.
fn free_ports() -> io::Result<[u16; 8]> {
    let (mut ports, mut held) = ([0; 8], Vec::new());
    for port in &mut ports {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        *port = listener.local_addr()?.port();
        held.push(listener);
    }
    Ok(ports)
}
