# `tarn deploy` writes this with the nodes as its targets, beside ca.pem and alerts.yml.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # The rules take each job whose name starts with "tarn" for one cluster.
  - job_name: tarn
    scheme: https
    tls_config:
      ca_file: ca.pem
    static_configs:
      - targets: []
