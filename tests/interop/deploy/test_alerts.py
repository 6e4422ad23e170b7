"""Each alert fires for its own fault and no other, and has its page in the runbook."""

import re

import yaml
from shell import ROOT, run

RULES = ROOT / "deploy/prometheus/alerts.yml"
MINUTES = 26 * 60
# A series is its value, or "start+step" for one that rises each minute.
HEALTHY = {
    "up": 1,
    "tarn_ready": 1,
    'tarn_build_info{version="1"}': 1,
    'tarn_ring_leading{ring="1", instance="a"}': 1,
    'tarn_ring_leading{ring="1", instance="b"}': 0,
    "tarn_ring_lag_entries": 5000,
    "tarn_ring_voters": 3,
    "tarn_rings_damaged": 0,
    "tarn_upgrade_unfinished": 0,
    'tarn_problem{name="DiskStalled"}': 0,
    "tarn_extents_missing": 0,
    "tarn_extents_under_replicated": 0,
    "tarn_writable_nodes": 2,
    "tarn_min_replicas": 2,
    'tarn_requests_total{outcome="ok"}': "0+100",
    'tarn_requests_total{outcome="not_found"}': "0+100",
    'tarn_requests_total{outcome="unavailable"}': "0+1",
    'tarn_request_seconds_bucket{operation="Stat", le="1"}': "0+100",
    'tarn_request_seconds_bucket{operation="Stat", le="10"}': "0+100",
    'tarn_request_seconds_bucket{operation="Stat", le="+Inf"}': "0+100",
    'tarn_request_seconds_bucket{operation="Read", le="+Inf"}': "0+100",
    'tarn_throttled_total{cause="account"}': "0+600",
    "tarn_disk_failed": 0,
    "tarn_disk_available_bytes": 5,
    "tarn_disk_capacity_bytes": 100,
    "tarn_job_failing_seconds": 60,
    "tarn_remote_requests_total": "0+100",
    "tarn_remote_failures_total": "0+1",
    "tarn_index_age_seconds": 900,
    "tarn_index_max_stale_seconds": 3600,
    "tarn_certificate_expiry_timestamp_seconds": 32 * 86400,
    "tarn_clock_timestamp_seconds": "5+60",
    "tarn_collector_paused": 0,
}
FAULTS = {
    "RingWithoutLeader": {'tarn_ring_leading{ring="1", instance="a"}': 0},
    "ExtentsMissing": {"tarn_extents_missing": 1},
    "WritesFailing": {"tarn_writable_nodes": 1},
    "RequestsFailing": {'tarn_requests_total{outcome="unavailable"}': "0+20"},
    "NodeDown": {"up": 0},
    "NodeNotReady": {"tarn_ready": 0},
    "RingDamaged": {"tarn_rings_damaged": 1},
    "RingLagging": {"tarn_ring_lag_entries": 5001},
    "RingWithoutSpare": {"tarn_ring_voters": 2},
    "ExtentsUnderReplicated": {"tarn_extents_under_replicated": 1},
    "DiskFailed": {"tarn_disk_failed": 1, "tarn_disk_available_bytes": 0, "tarn_disk_capacity_bytes": 0},
    "DiskStalled": {'tarn_problem{name="DiskStalled"}': 1},
    "DescriptorsShort": {'tarn_problem{name="DescriptorsShort"}': 1},
    "DiskFull": {"tarn_disk_available_bytes": 4},
    "JobFailing": {"tarn_job_failing_seconds": "0+60"},
    "RequestsSlow": {'tarn_request_seconds_bucket{operation="Stat", le="1"}': "0+90"},
    "GatewayOverloaded": {'tarn_throttled_total{cause="memory"}': "0+600"},
    "RemoteFailing": {"tarn_remote_failures_total": "0+20"},
    "IndexStale": {"tarn_index_age_seconds": 3601},
    "CertificateExpiring": {"tarn_certificate_expiry_timestamp_seconds": 29 * 86400},
    "ClockSkew": {"tarn_clock_timestamp_seconds": "40+60"},
    "CollectorPaused": {"tarn_collector_paused": 1},
    "MixedVersions": {'tarn_build_info{version="2"}': 1},
    "UpgradePossible": {'tarn_problem{name="UpgradePossible"}': 1},
    "UpgradeUnfinished": {"tarn_upgrade_unfinished": 1},
    "SettingsDiffer": {'tarn_problem{name="SettingsDiffer"}': 1},
    "CollectorWaiting": {'tarn_problem{name="CollectorWaiting"}': 1},
}


def case(changes, firing):
    def series(name, value):
        labelled = name.replace("{", '{job="tarn", ') if "{" in name else name + '{job="tarn"}'
        return {"series": labelled, "values": f"{value}{'' if '+' in str(value) else '+0'}x{MINUTES}"}

    check = {
        "expr": 'count by (alertname) (ALERTS{alertstate="firing"})',
        "eval_time": f"{MINUTES}m",
        "exp_samples": [{"labels": f'{{alertname="Tarn{name}"}}', "value": 1} for name in firing],
    }
    inputs = [series(name, value) for name, value in (HEALTHY | changes).items()]
    return {"interval": "1m", "input_series": inputs, "promql_expr_test": [check]}


def test_each_alert_fires_for_its_fault_alone(tmp_path):
    run("promtool", "check", "rules", RULES)
    cases = [case({}, []), *(case(changes, [name]) for name, changes in FAULTS.items())]
    tests = {"rule_files": [str(RULES)], "evaluation_interval": "10m", "tests": cases}
    (tmp_path / "tests.yml").write_text(yaml.safe_dump(tests))
    run("promtool", "test", "rules", tmp_path / "tests.yml")


def test_the_runbook_has_each_alert():
    alerts = re.findall(r"alert: Tarn(\w+)", RULES.read_text())
    assert alerts == list(FAULTS) == re.findall(r"^## (\w+)$", (ROOT / "docs/runbook.md").read_text(), re.MULTILINE)
