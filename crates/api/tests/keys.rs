//! The rows' keys are what `--json` prints, so other programs depend on them.

use api::{FlowRow, NeighbourRow, PortRow};
use serde_json::json;

fn assert_has_keys(row: impl serde::Serialize, keys: &str) {
    let row = serde_json::to_value(row).unwrap();
    for key in keys.split(' ') {
        assert!(row.get(key).is_some(), "{key} is missing from {row}");
    }
}

#[test]
fn the_released_keys_stay() {
    assert_has_keys(PortRow::default(), "name up xdp_mode zero_copy queues");
    assert_has_keys(NeighbourRow::default(), "port protocol address state");
    let flow = json!({ "type": 0, "action": "swap", "offloaded": false, "packets": 1, "bytes": 2 });
    assert_has_keys(
        serde_json::from_value::<FlowRow>(flow).unwrap(),
        "src dst protocol src_port dst_port tos ttl in_port in_label out_port out_label",
    );
}
