use super::*;
use crate::store::{blob::Identity, delta::OldFile, destination::Destination};
use std::{cell::Cell, fs, io::Write, path::Path};

fn identity(text: &str) -> Identity {
    Identity::of(text.as_bytes(), false).unwrap()
}

fn target(root: &Path, replace: bool) -> Target {
    Target::named(Folder::new(root), "a.txt", Policy::replacing(replace))
}

fn origin(from: &str) -> Origin {
    Origin { from: from.parse().unwrap(), modified: None }
}

fn save(target: &Target, from: &str, text: &str) -> PathBuf {
    target
        .save(origin(from), identity(text).md5, |file| file.write_all(text.as_bytes()))
        .unwrap()
        .path
}

fn old_size(root: &Path, from: &str) -> Option<u64> {
    let old = OldFile::at(&Destination::File(target(root, false)), origin(from).from)?;
    Some(old.described.size)
}

#[test]
fn a_name_in_use_is_replaced_only_when_asked() {
    let root = tempfile::tempdir().unwrap();
    let first = save(&target(root.path(), false), "W1AW", "one");
    assert_eq!(save(&target(root.path(), false), "W1AW", "two"), root.path().join("a_1.txt"));
    assert_eq!(fs::read(&first).unwrap(), b"one");
    assert_eq!(save(&target(root.path(), true), "W1AW", "three"), first);
    assert_eq!(fs::read(&first).unwrap(), b"three");
}

#[cfg(unix)]
#[test]
fn a_few_copies_need_no_register_and_a_name_that_only_looks_numbered_is_no_copy() {
    let root = tempfile::tempdir().unwrap();
    let target = target(root.path(), false);
    let saved = [("W1AW", "1"), ("W1AW", "22"), ("K1ABC", "333")]
        .map(|(from, text)| save(&target, from, text));
    save(&Target::named(Folder::new(root.path()), "a_3.txt", Policy::default()), "W1AW", "4444");
    let find = |text| target.find(origin("W1AW").from, identity(text));
    assert_eq!(["1", "22", "333", "4444"].map(find), [None, Some(saved[1].clone()), None, None]);
    assert_eq!(fs::read_dir(&root).unwrap().count(), 4);
}

#[test]
fn an_edited_substitute_is_replaced_for_neither_name() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("a.txt")).unwrap();
    let substitute = save(&target(root.path(), true), "W1AW", "one");
    fs::write(&substitute, "edited").unwrap();
    for name in ["a_1.txt", "a.txt"] {
        save(
            &Target::named(Folder::new(root.path()), name, Policy::replacing(true)),
            "W1AW",
            "two",
        );
        assert_eq!(fs::read(&substitute).unwrap(), b"edited");
    }
}

#[test]
fn a_failed_save_leaves_nothing() {
    let root = tempfile::tempdir().unwrap();
    let failing = |file: &mut File| file.write_all(b"half").and(Err(ErrorKind::StorageFull.into()));
    let result = target(root.path(), false).save(origin("W1AW"), [0; 16], failing);
    assert_eq!(result.unwrap_err().kind(), ErrorKind::StorageFull);
    assert_eq!(fs::read_dir(&root).unwrap().count(), 0);
}

#[cfg(unix)]
#[test]
fn nothing_is_written_through_a_symbolic_link() {
    let root = tempfile::tempdir().unwrap();
    let outside = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink(outside.path().join("target"), root.path().join("a.txt")).unwrap();
    std::os::unix::fs::symlink(outside.path(), root.path().join(".kissferry-names")).unwrap();
    save(&target(root.path(), false), "W1AW", "one");
    save(&target(root.path(), true), "W1AW", "two");
    assert_eq!(fs::read_dir(&outside).unwrap().count(), 0);
}

/// A register of format 1, in which W1AW's `a.txt` with the text `two` was saved as `a_1.txt`. It must always open.
const REGISTER: [(&str, &str); 2] = [
    (
        ".kissferry-names/aa",
        "kissferry names 1\n\
         aacc1db40b2caed6bbe7aaa72d17cedd W1AW b8a9f715dbb64fd5c56e7783c6820a61 a5e54d1fd7bb69a228ef0dcd2431367e\n",
    ),
    (".kissferry-names/40", "kissferry names 1\n40f62d939787c5cd0c0ff71fbddec4b2 a_1.txt\n"),
];

#[test]
fn register_format_1_is_written() {
    let root = tempfile::tempdir().unwrap();
    let target = target(root.path(), false);
    let Origin { from, .. } = origin("W1AW");
    let record = Record { from, md5: Some(hex(&identity("two").md5)), sent: target.sent.clone() };
    let dir = target.folder.dir().unwrap();
    register::enter(&dir, &target.pointer(from), &target.path.numbered(1), &record, false).unwrap();
    for (name, text) in REGISTER {
        assert_eq!(fs::read_to_string(root.path().join(name)).unwrap(), text);
    }
}

#[test]
fn register_format_1_is_read_and_a_damaged_one_reveals_nothing() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join(".kissferry-names")).unwrap();
    for (name, text) in REGISTER.into_iter().chain([("a_1.txt", "two")]) {
        fs::write(root.path().join(name), text).unwrap();
    }
    assert_eq!([old_size(root.path(), "W1AW"), old_size(root.path(), "W1AW-1")], [Some(3), None]);
    let (name, text) = REGISTER[0];
    for len in 0..text.len() {
        fs::write(root.path().join(name), [&text.as_bytes()[..len], b"\xff"].concat()).unwrap();
        assert_eq!(old_size(root.path(), "W1AW-1"), None);
    }
}

#[test]
fn a_stations_copy_is_found_however_many_have_come_since() {
    let root = tempfile::tempdir().unwrap();
    let target = target(root.path(), false);
    save(&target, "K1ABC", "first");
    let own = save(&target, "W1AW", "its own");
    (2..1000).for_each(|it| fs::write(root.path().join(format!("a_{it}.txt")), "other").unwrap());
    assert_eq!(target.find(origin("W1AW").from, identity("its own")), Some(own));
    assert_eq!([old_size(root.path(), "W1AW"), old_size(root.path(), "K1ABC")], [Some(7), Some(5)]);
    let next = save(&target, "W1AW", "next");
    assert_eq!(next, root.path().join("a_1000.txt"));
    (1001..2000)
        .for_each(|it| fs::write(root.path().join(format!("a_{it}.txt")), "other").unwrap());
    assert_eq!(target.find(origin("W1AW").from, identity("next")), Some(next));
}

#[cfg(unix)]
#[test]
fn copies_from_before_the_register_are_found_by_their_attributes_across_gaps() {
    let root = tempfile::tempdir().unwrap();
    for (name, from, text) in [
        ("a.txt", "K1ABC", "1"),
        ("a_1.txt", "W1AW", "22"),
        ("a_4.txt", "W1AW", "333"),
        ("a_5.txt", "K1ABC", "4444"),
    ] {
        fs::write(root.path().join(name), text).unwrap();
        let record = format!("1 {from} {}", hex(&identity(text).md5));
        xattr::set(root.path().join(name), "user.kissferry.from", record.as_bytes()).unwrap();
    }
    let find = |text| target(root.path(), false).find(origin("W1AW").from, identity(text));
    assert_eq!(["333", "4444", "1"].map(find), [Some(root.path().join("a_4.txt")), None, None]);
    assert_eq!([old_size(root.path(), "W1AW"), old_size(root.path(), "N0CALL")], [Some(3), None]);
}

#[cfg(unix)]
#[test]
fn the_mark_of_a_sent_name_has_format_1() {
    let root = tempfile::tempdir().unwrap();
    let mark = xattr::get(save(&target(root.path(), false), "W1AW", "one"), "user.kissferry.name");
    let expected = b"1 a5e54d1fd7bb69a228ef0dcd2431367e a5e54d1fd7bb69a228ef0dcd2431367e";
    assert_eq!(mark.unwrap().unwrap(), expected);
}

#[test]
fn the_next_number_takes_few_questions() {
    for copies in [0, 1, 2, 1000, 1_000_000] {
        let questions = Cell::new(0);
        let is_taken = |number| {
            questions.set(questions.get() + 1);
            number < copies
        };
        assert_eq!(end_of_numbers(is_taken), copies);
        assert!(questions.get() <= 50, "{questions:?}");
    }
    assert!(end_of_numbers(|_| true) < u32::MAX);
}

#[cfg(unix)]
#[test]
fn whoever_may_write_in_a_folder_may_write_in_its_register() {
    use std::os::unix::fs::PermissionsExt;
    let root = tempfile::tempdir().unwrap();
    fs::set_permissions(&root, fs::Permissions::from_mode(0o777)).unwrap();
    fs::create_dir(root.path().join("a.txt")).unwrap();
    save(&target(root.path(), true), "W1AW", "one");
    let register = fs::metadata(root.path().join(".kissferry-names")).unwrap();
    assert_eq!(register.permissions().mode() & 0o777, 0o777);
}

#[test]
fn a_file_that_has_been_renamed_is_replaced_under_its_new_name() {
    let root = tempfile::tempdir().unwrap();
    let renamed = root.path().join("ics_213.txt");
    fs::rename(save(&target(root.path(), true), "W1AW", "draft"), &renamed).unwrap();
    assert_eq!(
        save(
            &Target::named(Folder::new(root.path()), "ics_213.txt", Policy::replacing(true)),
            "W1AW",
            "final"
        ),
        renamed
    );
}

#[test]
fn a_folder_that_has_been_put_aside_under_a_number_is_not_written_in() {
    let root = tempfile::tempdir().unwrap();
    let wanted = directories::Wanted {
        folder: &Folder::new(root.path()),
        path: RemotePath::file_name("logs"),
        sent: "logs".into(),
        from: origin("W1AW").from,
        must_be_own: true,
        spellings: &Spellings::default(),
    };
    wanted.provide().unwrap();
    fs::rename(root.path().join("logs"), root.path().join("logs_1")).unwrap();
    assert_eq!(wanted.provide().unwrap().as_str(), "logs");
}

#[cfg(unix)]
#[test]
fn an_earlier_text_is_not_taken_for_the_latest_after_copies_or_the_register_are_deleted() {
    for is_register_lost in [false, true] {
        let root = tempfile::tempdir().unwrap();
        let target = target(root.path(), false);
        let save_others =
            |count| Vec::from_iter((0..count).map(|_| save(&target, "K1ABC", "other")));
        let before = save_others(11);
        save(&target, "W1AW", "all is well");
        if is_register_lost {
            save_others(40);
        } else {
            before[1..].iter().for_each(|path| fs::remove_file(path).unwrap());
        }
        save(&target, "W1AW", "fire");
        save_others(2);
        if is_register_lost {
            fs::remove_dir_all(root.path().join(".kissferry-names")).unwrap();
        }
        assert_eq!(target.find(origin("W1AW").from, identity("all is well")), None);
    }
}

fn backing_up(root: &Path) -> Target {
    let policy = Policy { versions: Versions::BackedUp, by_sender: false };
    Target::named(Folder::new(root), "a.txt", policy)
}

#[cfg(unix)]
#[test]
fn a_backup_is_dated_by_when_it_was_saved_and_two_of_one_second_are_both_kept() {
    let root = tempfile::tempdir().unwrap();
    let target = backing_up(root.path());
    let path = save(&target, "W1AW", "one");
    for (old, new, name) in
        [("one", "two", "a_2001-09-09T014640Z.txt"), ("two", "three", "a_2001-09-09T014640Z_1.txt")]
    {
        let md5 = hex(&identity(old).md5);
        let noted = xattr::get(&path, "user.kissferry.time").unwrap().unwrap();
        assert!(noted.starts_with(format!("1 {md5} ").as_bytes()));
        xattr::set(&path, "user.kissferry.time", format!("1 {md5} 1000000000").as_bytes()).unwrap();
        let write = |file: &mut File| file.write_all(new.as_bytes());
        let saved = target.save(origin("W1AW"), identity(new).md5, write).unwrap();
        assert_eq!((&saved.path, saved.kept_as), (&path, Some(root.path().join(name))));
        assert_eq!(
            [&path, &root.path().join(name)].map(|it| fs::read_to_string(it).unwrap()),
            [new, old]
        );
    }
}

#[test]
fn backups_take_the_name_back_from_a_stale_copy_but_not_from_an_edited_one() {
    let root = tempfile::tempdir().unwrap();
    let named = save(&target(root.path(), false), "W1AW", "one");
    save(&target(root.path(), false), "W1AW", "two");
    let target = backing_up(root.path());
    assert_eq!(target.find(origin("W1AW").from, identity("two")), None);
    assert_eq!(save(&target, "W1AW", "two"), named);
    fs::write(&named, "edited").unwrap();
    let numbered = ["three", "four"].map(|text| save(&target, "W1AW", text));
    assert_eq!(numbered, ["a_2.txt"; 2].map(|name| root.path().join(name)));
    assert_eq!(fs::read(&named).unwrap(), b"edited");
}

#[cfg(unix)]
#[test]
fn a_senders_folder_steps_around_whatever_has_its_name() {
    let root = tempfile::tempdir().unwrap();
    let policy = Policy { by_sender: true, ..Policy::default() };
    let target = Target::named(Folder::new(root.path()), "a.txt", policy);
    save(&target, "K1ABC", "theirs");
    fs::write(root.path().join("W1AW"), "a file").unwrap();
    std::os::unix::fs::symlink("K1ABC", root.path().join("W1AW_1")).unwrap();
    let saved = save(&target, "W1AW", "one");
    assert_eq!(saved, root.path().join("W1AW_2/a.txt"));
    assert_eq!(target.find(origin("W1AW").from, identity("one")), Some(saved));
    assert_eq!(target.find(origin("N0CALL").from, identity("one")), None);
    assert!(!root.path().join("N0CALL").exists());
}
