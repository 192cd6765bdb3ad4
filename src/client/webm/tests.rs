use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use super::ebml::{Element, write_element, write_id, write_uint};
use super::*;

const AUDIO: u8 = 1;
const VIDEO: u8 = 2;

fn open(id: u32) -> Vec<u8> {
    [write_id(id), vec![0xff]].concat()
}

fn head() -> Vec<u8> {
    let track = |number: u8, kind| {
        let number = write_uint(id::TRACK_NUMBER, number.into());
        write_element(id::TRACK_ENTRY, &[&number, &write_uint(id::TRACK_TYPE, kind)])
    };
    let tracks = write_element(id::TRACKS, &[&track(AUDIO, 2), &track(VIDEO, 1)]);
    [write_element(id::EBML, &[]), open(id::SEGMENT), write_element(id::INFO, &[]), tracks].concat()
}

fn block(track: u8, offset: u8, flags: u8, frame: &[u8]) -> Vec<u8> {
    write_element(id::SIMPLE_BLOCK, &[&[0x80 | track, 0, offset, flags], frame])
}

/// Audio, then a video key frame after 10 ms, then another video frame after 20 ms.
fn blocks() -> Vec<u8> {
    [block(AUDIO, 0, 0x80, b"sound"), block(VIDEO, 10, 0x80, b"key"), block(VIDEO, 20, 0, b"next")]
        .concat()
}

fn cluster(timestamp: u64) -> Vec<u8> {
    [open(id::CLUSTER), write_uint(id::TIMESTAMP, timestamp), blocks()].concat()
}

fn recording() -> Vec<u8> {
    [head(), cluster(0), cluster(1000), cluster(2000)].concat()
}

/// Returns the output and the number of skipped bytes. `None` stands for a gap.
fn remux<'a>(pieces: impl IntoIterator<Item = Option<&'a [u8]>>) -> Result<(Vec<u8>, u64)> {
    let (mut remuxer, mut clusters) = (Remuxer::default(), Vec::new());
    for piece in pieces {
        match piece {
            Some(piece) => clusters.extend(remuxer.push(piece)?),
            None => remuxer.mark_gap(),
        }
    }
    let Remuxed { head, tail, skipped } = remuxer.finish()?;
    Ok(([head, clusters, tail].concat(), skipped))
}

fn child(parent: Element<'_>, id: u32) -> Element<'_> {
    parent.children().unwrap().required(id).unwrap()
}

fn segment(file: &[u8]) -> Element<'_> {
    child(Element { id: 0, bytes: file, body: file }, id::SEGMENT)
}

/// Follows the seek head to the cues, and returns each cue's time and cluster.
fn cues(file: &[u8]) -> Vec<(u64, Element<'_>)> {
    let segment = segment(file);
    let follow = |position: Element, id| {
        let body = &segment.body[position.uint().unwrap() as usize..];
        let found = Element { body, ..segment }.children().unwrap().next().unwrap();
        assert_eq!(found.id, id);
        found
    };
    let seek = child(child(segment, id::SEEK_HEAD), id::SEEK);
    let points = follow(child(seek, id::SEEK_POSITION), id::CUES).children().unwrap();
    let read = |point| {
        let position = child(child(point, id::CUE_TRACK_POSITIONS), id::CUE_CLUSTER_POSITION);
        (child(point, id::CUE_TIME).uint().unwrap(), follow(position, id::CLUSTER))
    };
    points.map(read).collect()
}

fn cue_times(file: &[u8]) -> Vec<u64> {
    cues(file).into_iter().map(|(time, _)| time).collect()
}

#[test]
fn cues_point_at_the_video_key_frames_and_blocks_are_unchanged() {
    let (file, skipped) = remux([Some(&recording()[..])]).unwrap();
    assert_eq!((cue_times(&file), skipped), (vec![10, 1010, 2010], 0));
    for (time, cluster) in cues(&file) {
        assert_eq!(cluster.body, [write_uint(id::TIMESTAMP, time - 10), blocks()].concat());
    }
    assert_eq!(child(child(segment(&file), id::INFO), id::DURATION).body, 2020_f64.to_be_bytes());
}

#[test]
fn a_cluster_survives_a_gap_that_took_only_its_first_byte() {
    let (before, after) = ([head(), cluster(0)].concat(), cluster(5000));
    let (file, skipped) = remux([Some(&before[..]), None, Some(&after[1..])]).unwrap();
    assert_eq!((cue_times(&file), skipped), (vec![10, 5010], 0));
}

#[test]
fn after_a_gap_it_resumes_at_a_real_cluster_even_if_the_header_is_split() {
    let before = [head(), cluster(0), b"\xa3\x88cut".to_vec()].concat();
    let lookalike = [&b"frame"[..], &open(id::CLUSTER), b"frame"].concat();
    let after = [lookalike.clone(), cluster(5000)].concat();
    let pieces = [Some(&before[..]), None].into_iter().chain(after.chunks(1).map(Some));
    let (file, skipped) = remux(pieces).unwrap();
    assert_eq!((cue_times(&file), skipped), (vec![10, 5010], 5 + lookalike.len() as u64));
}

#[test]
fn a_long_cluster_is_split() {
    let frames = (0..3).map(|offset| block(VIDEO, 30 + offset, 0x80, &vec![0; 3 << 20]));
    let input: Vec<_> = [head(), cluster(0)].into_iter().chain(frames).collect();
    assert_eq!(cue_times(&remux([Some(&input.concat()[..])]).unwrap().0), [10, 32]);
}

#[test]
fn anything_but_one_live_recording_is_unsupported() {
    let finished = remux([Some(&recording()[..])]).unwrap().0;
    let huge_block = [recording(), ebml::write_header(id::SIMPLE_BLOCK, 1 << 40)].concat();
    let untimed = [recording(), open(id::CLUSTER), blocks()].concat();
    for input in [finished, recording().repeat(2), head(), cluster(0), huge_block, untimed] {
        assert_eq!(remux([Some(&input[..])]), Err(Unsupported));
    }
}

proptest! {
    #![proptest_config(crate::types::seeded())]

    #[test]
    fn damaged_input_is_refused_or_gives_valid_cues_however_it_is_cut(
        edits in vec(any::<(Index, u8)>(), 0..3),
        gap in any::<[Index; 2]>(),
        piece_size in 1_usize..40,
    ) {
        let mut input = recording();
        for (at, byte) in edits {
            *at.get_mut(&mut input) = byte;
        }
        let [from, to] = gap.map(|at| at.index(input.len()));
        let (before, after) = (&input[..from.min(to)], &input[from.max(to)..]);
        let whole = remux([Some(before), None, Some(after)]);
        let cut = before.chunks(piece_size).map(Some).chain([None]);
        prop_assert_eq!(&remux(cut.chain(after.chunks(piece_size).map(Some))), &whole);
        if let Ok((file, _)) = whole {
            prop_assert!(cue_times(&file).is_sorted_by(|a, b| a < b));
        }
    }
}
