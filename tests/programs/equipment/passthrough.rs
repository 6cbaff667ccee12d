//! Sharing the TNC, alone and from within the server and the client.

use crate::support::*;
use bytes::BytesMut;
use kissferry::{KissCodec, KissFrame};
use std::{
    io::{Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
};
use tokio_util::codec::Encoder;

fn address(program: &Program) -> SocketAddr {
    program.wait_for("can share the TNC").rsplit(' ').next().unwrap().parse().unwrap()
}

fn encode(frame: KissFrame) -> BytesMut {
    let mut bytes = BytesMut::new();
    KissCodec::default().encode(frame, &mut bytes).unwrap();
    bytes
}

/// Checks that `count` clients of `program` all transmit and all hear.
fn share(site: &Site, program: &Program, count: usize) {
    let address = address(program);
    assert_eq!(address.ip(), Ipv4Addr::LOCALHOST);
    let frames: Vec<_> = (0..count).map(|n| ui("K1ABC", "APRS", &format!(">{n}"))).collect();
    let mut clients: Vec<_> = (0..count).map(|_| TcpStream::connect(address).unwrap()).collect();
    // All send half a frame before any sends the rest, so relaying bytes would mix them up.
    for half in [0, 1] {
        for (client, frame) in clients.iter_mut().zip(&frames) {
            let bytes = encode(frame.clone());
            client.write_all(<[_; 2]>::from(bytes.split_at(9))[half]).unwrap();
        }
    }
    wait_until("every client's frame", || {
        let sent = site.hub.kiss_frames();
        frames.iter().all(|frame| sent.contains(frame))
    });

    let news = ui("K2DEF", "APRS", ">news");
    site.hub.inject(news.clone());
    for mut client in clients {
        let mut heard = encode(news.clone());
        heard.fill(0);
        client.set_read_timeout(Some(DEADLINE)).unwrap();
        client.read_exact(&mut heard).unwrap();
        assert_eq!(heard, encode(news.clone()));
    }
}

fn alone(site: &Site, arguments: &str) -> std::process::Command {
    kissferry(&format!("passthrough --port={} --passthrough-port=0 {arguments}", site.far.port()))
}

#[test]
fn many_programs_share_it_on_loopback() {
    let site = Site::default();
    let passthrough = alone(&site, "").start();
    site.far.wait_for_connections(1);
    share(&site, &passthrough, 40);
    assert_eq!(site.far.connections(), 1);
}

#[test]
fn the_server_and_the_client_offer_it() {
    let site = Site::default();
    share(&site, &site.serve("--serve-directory=files"), 2);

    let (site, (input, _open)) = (Site::default(), std::io::pipe().unwrap());
    share(&site, &site.client("").stdin(input).start(), 2);
}

#[test]
fn one_program_too_many_is_hung_up_on() {
    let site = Site::default();
    let passthrough = alone(&site, "").start();
    let connect = |_| TcpStream::connect(address(&passthrough)).unwrap();
    let _served: Vec<_> = (0..256).map(connect).collect();
    let mut refused = connect(256);
    refused.set_read_timeout(Some(DEADLINE)).unwrap();
    assert_eq!(refused.read(&mut [0]).unwrap(), 0);
    passthrough.wait_for("has 256 clients already");
    assert_eq!(passthrough.log().matches("refusing").count(), 1);
}

#[test]
fn a_program_that_does_not_read_is_dropped() {
    let site = Site::default();
    let server = site.serve("--serve-directory=files");
    let _stalled = TcpStream::connect(address(&server)).unwrap();
    let filler = ui("K1ABC", "APRS", &">".repeat(1000));
    wait_until("the stalled program to be dropped", || {
        (0..20).for_each(|_| site.hub.inject(filler.clone()));
        server.log().contains("it does not read")
    });
    site.run("LIST").expect(0);
}

#[test]
fn no_program_can_take_the_tnc_out_of_kiss_mode() {
    let site = Site::default();
    let passthrough = alone(&site, "").start();
    site.far.wait_for_connections(1);
    let (mut client, tx_delay) =
        (TcpStream::connect(address(&passthrough)).unwrap(), KissFrame::new(0, 1, vec![30]));
    client.write_all(&[b"\xc0\xff\xc0", &encode(tx_delay.clone())[..]].concat()).unwrap();
    site.hub.wait_for_frames(1);
    assert_eq!(site.hub.kiss_frames(), [tx_delay]);
}

#[test]
fn a_taken_port_that_was_asked_for_is_an_error() {
    let (site, taken) = (Site::default(), TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap());
    let port = taken.local_addr().unwrap().port();
    for (mut program, flag) in [
        (alone(&site, ""), "--passthrough-port"),
        (site.server("--serve-directory=files"), "--passthrough-port"),
        (site.client(""), "--receiver-port"),
    ] {
        let exit = program.arg(format!("{flag}={port}")).run();
        exit.expect(1).says(&format!("cannot listen on 127.0.0.1:{port}"));
        assert!(exit.log.trim_end().ends_with(&format!("choose another {flag}")), "{}", exit.log);
    }
}

#[test]
fn a_taken_default_port_is_a_warning() {
    // If binding fails, the port is taken all the same.
    let _taken = [5011, 5012].map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)));
    let site = Site::default();
    let flags = format!("--my-callsign={SERVER} --port={}", site.far.port());
    let server =
        site.open(kissferry(&format!("serve {flags} --serve-directory")).arg(&*site.remote));
    assert!(server.wait_for("cannot listen on 127.0.0.1:5011").contains("WARN"));

    let flags = format!("--file-server-callsign={SERVER} --port={}", site.near.port());
    let exit = kissferry(&format!("client --my-callsign=N0CALL {flags} --run-command=LIST")).run();
    assert_eq!(exit.expect(0).says("cannot listen on 127.0.0.1:5012").listed(), ["files/"]);
}

#[test]
fn frames_that_a_web_page_posts_to_the_passthrough_are_not_transmitted() {
    let site = Site::default();
    let server = site.serve_all("");
    let (mut browser, frame) =
        (TcpStream::connect(address(&server)).unwrap(), ui("K1ABC", "APRS", ">posted"));
    browser.write_all(&[b"POST / HTTP/1.1\r\n\r\n", &encode(frame.clone())[..]].concat()).unwrap();
    browser.set_read_timeout(Some(DEADLINE)).unwrap();
    assert!(
        !browser.read(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    );
    assert!(!site.hub.kiss_frames().contains(&frame));
}
