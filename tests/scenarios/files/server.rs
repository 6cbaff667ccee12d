//! The file server and its client.

use crate::air::*;
use kissferry::{
    CallsignSet, Client, Outgoing, ReceiveOptions, SendOptions, ServeOptions, TransferError,
    sim::{Channel, Settings, Tnc},
};
use std::{fs, path::PathBuf};
use tempfile::TempDir;
use tokio::time::sleep;

const SERVER: &str = "W1AW-1";
const BUSY: &str = "TRANSFER ALREADY IN PROGRESS. PLEASE WAIT.";

/// A server of `root/files`, which holds `a.txt`, beside `root/files-private`.
pub struct Site {
    pub channel: Channel,
    pub tnc: Tnc,
    #[cfg_attr(not(unix), expect(dead_code, reason = "it keeps the directories alive"))]
    pub root: TempDir,
    pub files: PathBuf,
    pub station: kissferry::Station,
}

impl Site {
    pub async fn new(settings: Settings, change: impl FnOnce(&mut ServeOptions)) -> Self {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in
            [("files/a.txt", "abc"), ("files/.secret", "s"), ("files-private/key", "k")]
        {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        let (channel, files) = (Channel::new(settings), root.path().join("files"));
        let mut options = ServeOptions::shared(&files);
        (options.writers, options.admins) = (CallsignSet::everyone(), CallsignSet::everyone());
        change(&mut options);
        let tnc = channel.add_tnc();
        let station = station(&tnc, SERVER).await;
        station.serve(options).await.unwrap();
        Self { channel, tnc, root, files, station }
    }

    pub async fn client(&self, callsign: &str, options: SendOptions) -> Client {
        Client::new(station(&self.channel.add_tnc(), callsign).await, call(SERVER), options)
    }

    pub async fn puppet(&self, callsign: &str) -> Puppet {
        Puppet::new(&self.channel, callsign, SERVER).await
    }
}

pub async fn put(client: &Client, path: &str, content: &[u8]) -> Result<(), TransferError> {
    client.put(Outgoing::bytes(path, content)).await?.finished().await.map(drop)
}

pub async fn get(client: &Client, path: &str) -> Result<Vec<u8>, TransferError> {
    let directory = tempfile::tempdir().unwrap();
    let receipt =
        client.get(path, &ReceiveOptions::new(directory.path())).await?.finished().await?;
    Ok(fs::read(receipt.saved_as.unwrap()).unwrap())
}

async fn paths(client: &Client) -> Vec<String> {
    client.list().await.unwrap().into_iter().map(|entry| entry.path).collect()
}

/// Gives each command under a new ID, and checks the response.
async fn expect(peer: &mut Puppet, dialogue: &[(&str, &str)]) {
    for (number, (command, response)) in dialogue.iter().enumerate() {
        assert_eq!(
            peer.ask(format!("{number:02}:CMD:{command}")).await,
            format!("{number:02}:RSP:{response}"),
            "{command}"
        );
    }
}

#[test]
#[ignore = "takes ten seconds or more"]
fn two_hundred_sessions_end_with_the_right_files_at_twenty_percent_loss() {
    for seed in 0..200 {
        let options = if seed % 2 == 0 { classic() } else { SendOptions::default() };
        simulate(async {
            let site =
                Site::new(lossy(1200, 0.2, seed), |server| server.send = options.clone()).await;
            let (client, content) =
                (site.client(SENDER, options.clone()).await, random_bytes(2000, seed));
            assert_eq!(paths(&client).await, ["a.txt"]);
            put(&client, "up.bin", &content).await.unwrap();
            assert_eq!(get(&client, "up.bin").await.unwrap(), content);
            client.rename("up.bin", "kept.bin").await.unwrap();
            client.delete("a.txt").await.unwrap();
            assert_eq!(files(&site.files), only("kept.bin", &content), "seed {seed}");
        });
    }
}

#[tokio::test(start_paused = true)]
async fn responses_are_the_classic_ones() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let long = format!("PUT {}", "x".repeat(241));
    let dialogue = [
        ("mkd docs/old", "1:MKD OK"),
        ("MKD docs/", "1:DIRECTORY ALREADY EXISTS"),
        ("MKD a.txt", "0:FILE ALREADY EXISTS"),
        ("MKD a.txt/b", "0:MKD FAILED"),
        ("GET docs", "0:CANNOT GET DIRECTORY"),
        ("GET nothing", "0:CANNOT FIND/READ FILE"),
        ("GET LIST.txt", "0:FILE NAME NOT ALLOWED"),
        (&long, "0:FILE NAME TOO LONG"),
        ("PUT a|b", "0:INVALID FILE NAME CHARACTERS"),
        ("PUT new/b.txt", "0:DIRECTORY NOT FOUND. CREATE PATH FIRST."),
        ("PUT docs/b.txt", "1:PUT OK - WAITING FOR FILE"),
        ("REN a.txt", "0:NEW FILENAME NOT SPECIFIED"),
        ("REN nothing|b", "0:CURRENT FILE DOES NOT EXIST"),
        ("REN a.txt|docs", "0:NEW FILE ALREADY EXISTS"),
        ("REN a.txt|new/b", "0:REN FAILED"),
        ("REN a.txt|docs/old/a b.txt", "1:REN OK"),
        ("REN docs|papers", "1:REN OK"),
        ("DEL nothing", "0:FILE DOES NOT EXIST"),
        ("DEL papers", "1:DEL OK"),
        (
            "HELLO",
            "0:AVAILABLE: LIST, GET [FILE], PUT [FILE], DEL [FILE/DIR], REN [CUR]|[NEW], MKD [DIR]",
        ),
        ("LIST", "1:LIST OK"),
    ];
    expect(&mut site.puppet(SENDER).await, &dialogue).await;
    assert_eq!(fs::read_dir(&site.files).unwrap().count(), 1, "only the dot file is left");
}

#[tokio::test(start_paused = true)]
async fn no_path_leaves_the_directory_or_reaches_a_dot_file() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let outside = [
        "DEL .",
        "DEL ./",
        "REN .|x",
        "GET ../files-private/key",
        "GET /etc/passwd",
        "PUT ..\\x",
        "REN a.txt|../a",
        "MKD a/../../b",
    ];
    let mut dialogue = outside.map(|command| (command, "0:INVALID FILE PATH")).to_vec();
    dialogue.extend([
        ("GET .secret", "0:CANNOT FIND/READ FILE"),
        ("DEL .secret", "0:FILE NAME NOT ALLOWED"),
        ("PUT .profile", "0:FILE NAME NOT ALLOWED"),
    ]);
    expect(&mut site.puppet(SENDER).await, &dialogue).await;
}

#[cfg(unix)]
#[tokio::test(start_paused = true)]
async fn symbolic_links_lead_nowhere_that_a_path_could_not() {
    let site = Site::new(Settings::default(), |_| {}).await;
    for (link, target) in [
        ("out", "../files-private"),
        ("key", "../files-private/key"),
        ("alias", ".secret"),
        ("b.txt", "a.txt"),
    ] {
        std::os::unix::fs::symlink(target, site.files.join(link)).unwrap();
    }
    assert_eq!(
        paths(&site.client("K1ABC", SendOptions::default()).await).await,
        ["a.txt", "b.txt"]
    );
    sleep(seconds(10)).await;
    let dialogue = [
        ("GET out/key", "0:CANNOT FIND/READ FILE"),
        ("GET key", "0:CANNOT FIND/READ FILE"),
        ("GET alias", "0:CANNOT FIND/READ FILE"),
        ("PUT out/new", "0:DIRECTORY NOT FOUND. CREATE PATH FIRST."),
        ("MKD out/new", "0:INVALID FILE PATH"),
        ("REN a.txt|out/new", "0:REN FAILED"),
        ("DEL out/key", "0:FILE DOES NOT EXIST"),
        ("DEL out", "1:DEL OK"),
    ];
    expect(&mut site.puppet(SENDER).await, &dialogue).await;
    assert_eq!(files(&site.root.path().join("files-private")), only("key", b"k"));
}

#[tokio::test(start_paused = true)]
async fn each_list_guards_its_commands() {
    let site = Site::new(Settings::default(), |server| {
        [server.readers, server.writers, server.admins] =
            ["K1GET", "K1PUT", "K1ADM"].map(|list| list.parse().unwrap());
    })
    .await;
    let commands = [
        ("K1GET", "LIST"),
        ("K1GET", "GET x"),
        ("K1PUT", "PUT x"),
        ("K1ADM", "DEL x"),
        ("K1ADM", "REN x|y"),
        ("K1ADM", "MKD z"),
    ];
    for station in ["K1ADM", "K1PUT", "K1GET"] {
        let mut peer = site.puppet(station).await;
        for (number, (allowed, command)) in commands.iter().enumerate().rev() {
            let denied = peer
                .ask(format!("A{number}:CMD:{command}"))
                .await
                .ends_with("CALLSIGN NOT ALLOWED");
            assert_eq!(denied, *allowed != station, "{command} from {station}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_repeated_command_is_carried_out_once_and_other_text_is_a_new_one() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let mut peer = site.puppet(SENDER).await;
    for pause in [0, 200, 0] {
        sleep(seconds(pause)).await;
        assert_eq!(peer.ask("Ab:CMD:DEL a.txt").await, "Ab:RSP:1:DEL OK");
    }
    assert_eq!(peer.ask("Ab:CMD:MKD docs").await, "Ab:RSP:1:MKD OK");
    assert_eq!(
        site.puppet("K1ABC").await.ask("Ab:CMD:MKD docs").await,
        "Ab:RSP:1:DIRECTORY ALREADY EXISTS"
    );
}

#[tokio::test(start_paused = true)]
async fn an_upload_needs_its_own_put() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let header = |id: &str| {
        format!("{id}:00010001/0001:2|5|../x|1|1|0cc175b9c0f1b6a831c399e269772661|{id}|0|0|2")
    };
    let (mut peer, mut stranger) = (site.puppet(SENDER).await, site.puppet("K1ABC").await);
    peer.ask("Ab:CMD:PUT new.txt").await;
    stranger.say(header("Ab")).await;
    assert_eq!(stranger.frame_within(seconds(10)).await, None);
    peer.say(header("Cd")).await;
    assert_eq!(peer.frame_within(seconds(10)).await, None);
    assert_eq!(peer.ask(header("Ab")).await, "Ab:ACK:0001");
    peer.ask("Ab:00020002:a").await;
    assert_eq!(fs::read(site.files.join("new.txt")).unwrap(), b"a");
}

#[tokio::test(start_paused = true)]
async fn a_busy_server_says_so_but_lets_a_station_start_over_and_the_client_waits() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let (mut first, mut second) = (site.puppet("K1ABC").await, site.puppet("K2DEF").await);
    first.ask("A1:CMD:PUT x").await;
    assert_eq!(second.ask("B1:CMD:LIST").await, format!("B1:RSP:0:{BUSY}"));
    assert_eq!(second.ask("B2:CMD:MKD docs").await, "B2:RSP:1:MKD OK");
    assert_eq!(first.ask("A2:CMD:PUT y").await, "A2:RSP:1:PUT OK - WAITING FOR FILE");
    assert_eq!(
        get(&site.client(SENDER, SendOptions::default()).await, "a.txt").await.unwrap(),
        b"abc"
    );
}

#[tokio::test(start_paused = true)]
async fn a_header_answers_a_command_whose_response_was_lost() {
    let site = Site::new(Settings::default(), |_| {}).await;
    site.channel.set_filter(|frame| !frame.ends_with(b"GET OK"));
    assert_eq!(
        get(&site.client(SENDER, SendOptions::default()).await, "a.txt").await.unwrap(),
        b"abc"
    );
}

#[tokio::test(start_paused = true)]
async fn a_hostile_server_cannot_choose_where_a_file_goes() {
    let (channel, root) = (Channel::new(Settings::default()), tempfile::tempdir().unwrap());
    let client = Client::new(
        station(&channel.add_tnc(), SENDER).await,
        call(SERVER),
        SendOptions::default(),
    );
    let (mut server, options) =
        (Puppet::new(&channel, SERVER, SENDER).await, ReceiveOptions::new(root.path().join("in")));
    tokio::join!(
        async { client.get("docs/a.txt", &options).await.unwrap().finished().await.unwrap() },
        async {
            let id = &server.hear().await[..2];
            server
                .ask(format!(
                    "{id}:00010001/0001:2|5|../evil|1|1|0cc175b9c0f1b6a831c399e269772661|{id}|0|0|2"
                ))
                .await;
            server.say(format!("{id}:00020002:a")).await;
        }
    );
    assert_eq!((files(root.path()).len(), files(&options.directory)), (0, only("a.txt", b"a")));
}

#[tokio::test(start_paused = true)]
async fn each_station_has_its_own_directory_and_quota() {
    let site = Site::new(Settings::default(), |server| {
        (server.per_callsign, server.quota) = (true, Some(1000))
    })
    .await;
    let (one, other) = (
        site.client("K1ABC-7", SendOptions::default()).await,
        site.client("K2DEF", SendOptions::default()).await,
    );
    let name = if cfg!(windows) { "año, 5.txt" } else { "año, 5\".txt" };
    put(&one, name, &[1; 600]).await.unwrap();
    assert!(put(&one, "more", &[2; 600]).await.unwrap_err().to_string().contains("over the limit"));
    assert_eq!(paths(&one).await, [name, "README.txt"]);
    assert_eq!(paths(&other).await, ["README.txt"]);
    assert!(get(&other, &format!("../K1ABC-7/{name}")).await.is_err());
    assert!(fs::read_to_string(site.files.join("K2DEF/README.txt")).unwrap().contains("K2DEF"));
}

#[tokio::test(start_paused = true)]
async fn an_upload_is_confirmed_however_late_the_client_asks_again() {
    for options in [classic(), SendOptions::default()] {
        let site = Site::new(Settings::default(), |_| {}).await;
        let (saved, mut since) = (site.files.join("b.txt"), None);
        site.channel.set_filter(move |_| {
            !saved.exists()
                || since.get_or_insert_with(tokio::time::Instant::now).elapsed() > seconds(150)
        });
        put(&site.client(SENDER, options).await, "b.txt", b"abc").await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_put_is_good_for_one_file_even_if_that_comes_late() {
    let site = Site::new(Settings::default(), |_| {}).await;
    let header = |name: &str| {
        format!("Ab:00010001/0001:2|5|{name}|1|1|0cc175b9c0f1b6a831c399e269772661|Ab|0|0|2")
    };
    let mut peer = site.puppet(SENDER).await;
    peer.ask("Ab:CMD:PUT new.txt").await;
    sleep(seconds(600)).await;
    assert_eq!(peer.ask(header("x")).await, "Ab:ACK:0001");
    assert_eq!(peer.ask("Ab:00020002:a").await, "Ab:ACK:0001-0002");
    peer.say(header("y")).await;
    assert_eq!(peer.frame_within(seconds(10)).await, None);
}

#[tokio::test(start_paused = true)]
async fn a_download_falls_back_when_only_classic_frames_reach_the_client() {
    let site = Site::new(Settings::default(), |_| {}).await;
    site.channel.set_filter(|bytes| {
        let frame = kissferry::Frame::from_bytes(bytes.to_vec()).unwrap();
        frame.info[0].is_ascii() || frame.envelope.source == call(SENDER)
    });
    assert_eq!(
        get(&site.client(SENDER, SendOptions::default()).await, "a.txt").await.unwrap(),
        b"abc"
    );
}

#[tokio::test(start_paused = true)]
async fn a_client_with_endless_commands_lets_another_in() {
    let site = Site::new(Settings::default(), |_| {}).await;
    fs::write(site.files.join("big"), random_bytes(20_000, 1)).unwrap();
    let (greedy, other) = (
        site.client("K1ABC", SendOptions::default()).await,
        site.client(SENDER, SendOptions::default()).await,
    );
    tokio::spawn(async move { while get(&greedy, "big").await.is_ok() {} });
    sleep(seconds(20)).await;
    assert_eq!(
        tokio::time::timeout(seconds(900), get(&other, "a.txt")).await.unwrap().unwrap(),
        b"abc"
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_or_inbox_that_fails_to_start_displaces_none() {
    let site = Site::new(Settings::default(), |_| {}).await;
    assert!(site.station.serve(ServeOptions::shared(site.files.join("absent"))).await.is_err());
    assert!(site.station.receive(ReceiveOptions::new(site.files.join("a.txt"))).await.is_err());
    assert_eq!(paths(&site.client(SENDER, SendOptions::default()).await).await, ["a.txt"]);
}

#[tokio::test(start_paused = true)]
async fn a_download_that_is_started_over_stops_being_prepared() {
    use std::{io, sync::mpsc};
    /// Never ends, and closes its channel once it is dropped.
    struct Endless(#[expect(dead_code, reason = "it is only dropped")] mpsc::Sender<()>);
    impl io::Read for Endless {
        fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
            std::thread::sleep(std::time::Duration::from_millis(1));
            Ok(buffer.len().min(1))
        }
    }
    let (pair, (held, dropped)) = (Pair::new(Settings::default()).await, mpsc::channel());
    let options = with(|options: &mut SendOptions| options.file_id = "Ab".parse().ok());
    let mut first =
        pair.sender.send(call(RECEIVER), Outgoing::reader("big", Endless(held)), &options);
    tokio::task::yield_now().await;
    pair.deliver(b"instead", &options).await;
    assert!(matches!(first.finished().await, Err(TransferError::Replaced)));
    assert_eq!(dropped.try_recv(), Err(mpsc::TryRecvError::Disconnected));
}

/// A classic server that answers `LIST` and anything after it with these rows.
async fn listing_from_an_older_server(
    rows: &str,
    path: &str,
) -> Result<Vec<String>, TransferError> {
    let channel = Channel::new(Settings::default());
    let client = Client::new(
        station(&channel.add_tnc(), SENDER).await,
        call(SERVER),
        SendOptions::default(),
    );
    let mut ear = Puppet::new(&channel, SERVER, SENDER).await;
    let server = station(&channel.add_tnc(), SERVER).await;
    let serve = async {
        let mut options = classic();
        options.file_id = ear.hear().await[..2].parse().ok();
        server.send(
            call(SENDER),
            Outgoing::bytes("LIST.txt", format!("Name,Modified Date,Size\n{rows}")),
            &options,
        );
    };
    let (listed, ()) = tokio::join!(client.list_directory(path), serve);
    Ok(listed?.into_iter().map(|entry| entry.path).collect())
}

#[tokio::test(start_paused = true)]
async fn an_older_servers_listing_is_narrowed_here_and_never_passes_for_whole_if_it_is_not() {
    let rows = "\"a/\",\"now\",\"\"\n\"a/x\",\"now\",\"1\"\n\"ab\",\"now\",\"2\"\n";
    assert_eq!(listing_from_an_older_server(rows, "A").await.unwrap(), ["a/", "a/x"]);
    assert!(matches!(
        listing_from_an_older_server(rows, "b").await,
        Err(TransferError::Refused(_))
    ));
    let damaged = listing_from_an_older_server(&format!("{rows}\"cut"), "").await;
    assert!(matches!(damaged, Err(TransferError::Corrupt(_))));
}

#[tokio::test(start_paused = true)]
async fn an_older_client_under_the_callsign_of_a_newer_one_gets_a_header_at_once() {
    let site = Site::new(Settings::default(), |_| {}).await;
    get(&site.client(SENDER, SendOptions::default()).await, "a.txt").await.unwrap();
    sleep(seconds(30)).await;
    let mut older = site.puppet(SENDER).await;
    assert_eq!(older.ask("Zz:CMD:GET a.txt").await, "Zz:RSP:1:GET OK");
    assert!(older.hear().await.starts_with("Zz:00010001/"));
}
