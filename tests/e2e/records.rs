//! Records for several appenders to write to one file, and the check that all arrived.

use std::collections::BTreeMap;

use tarn_client::Client;

/// A line that says whose it is, of a length that varies.
pub fn record(appender: usize, index: usize) -> String {
    format!(
        "{appender}:{index}:{}\n",
        "x".repeat((appender * 131 + index * 977) % 3000)
    )
}

/// Appends `count` records, and returns them by the offsets that they were given.
pub async fn append_records(
    client: Client,
    path: &str,
    appender: usize,
    count: usize,
) -> BTreeMap<u64, String> {
    let mut records = BTreeMap::new();
    let mut file = client.appender(path).unwrap().create(true);
    for index in 0..count {
        records.insert(
            file.append(record(appender, index)).await.unwrap(),
            record(appender, index),
        );
    }
    records
}

/// The file holds each record once, whole, at the offset that its appender was told, and nothing else.
pub async fn assert_holds_exactly(
    client: &Client,
    path: &str,
    appended: Vec<BTreeMap<u64, String>>,
) {
    let mut records: Vec<_> = appended.into_iter().flatten().collect();
    records.sort();
    let mut expected = String::new();
    for (offset, record) in records {
        assert_eq!(
            offset,
            expected.len() as u64,
            "a gap or an overlap before {}",
            &record[..8.min(record.len())]
        );
        expected += &record;
    }
    assert!(
        client.read(path).await.unwrap() == expected,
        "the file differs from its records"
    );
}
