# Three nodes with TLS, in the namespace "tarn". docs/containers.md says how to make their secret.
apiVersion: v1
kind: ConfigMap
metadata: {name: tarn, namespace: tarn}
data:
  node.toml: |
    [cluster]
    seeds = ["tarn-0.nodes.tarn.svc:7701", "tarn-1.nodes.tarn.svc:7701", "tarn-2.nodes.tarn.svc:7701"]
    key_file = "/etc/tarn-secret/cluster.key"

    # Each pod puts its own name into both advertised addresses.
    [node]
    dir = "/var/lib/tarn"
    listen = "0.0.0.0:7701"
    advertise = "tarn-0.nodes.tarn.svc:7701"

    [gateway]
    listen = "0.0.0.0:7700"
    advertise = "tarn-0.nodes.tarn.svc:7700"
    stop_notice = "10s"

    [keys]
    dir = "/var/lib/tarn-keys"

    [tls]
    ca_file = "/etc/tarn-secret/ca.pem"
    cert_file = "/etc/tarn-secret/node.pem"
    key_file = "/etc/tarn-secret/node.key"

    [log]
    format = "json"
---
apiVersion: v1
kind: Service
metadata: {name: nodes, namespace: tarn}
spec:
  clusterIP: None
  # No node is ready until they have found each other.
  publishNotReadyAddresses: true
  selector: {app.kubernetes.io/name: tarn}
  ports:
    - {name: gateway, port: 7700}
    - {name: peer, port: 7701}
---
apiVersion: v1
kind: Service
metadata: {name: gateway, namespace: tarn}
spec:
  selector: {app.kubernetes.io/name: tarn}
  ports:
    - {name: gateway, port: 7700}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tarn, namespace: tarn}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tarn}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tarn, namespace: tarn}
spec:
  serviceName: nodes
  replicas: 3
  # A new cluster needs all its seeds at once. Updates still go one pod at a time.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: tarn}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tarn}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 90
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: tarn}
      securityContext:
        runAsNonRoot: true
        runAsUser: 7700
        runAsGroup: 7700
        fsGroup: 7700
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: tarn
          image: tarn:local
          args:
            - serve
            - --config=/etc/tarn/node.toml
            - --set=node.name=$(POD)
            - --set=node.host=$(MACHINE)
            - --set=node.advertise=$(POD).nodes.tarn.svc:7701
            - --set=gateway.advertise=$(POD).nodes.tarn.svc:7700
          env:
            - name: POD
              valueFrom: {fieldRef: {fieldPath: metadata.name}}
            - name: MACHINE
              valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
          ports:
            - {name: gateway, containerPort: 7700}
            - {name: peer, containerPort: 7701}
          livenessProbe:
            httpGet: {scheme: HTTPS, port: gateway, path: /healthz}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {scheme: HTTPS, port: gateway, path: /readyz}
            timeoutSeconds: 5
            periodSeconds: 5
            # For repair to catch up during an update. Some releases ignore minReadySeconds with Parallel.
            initialDelaySeconds: 30
          resources:
            requests: {cpu: "1", memory: 3Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/tarn, readOnly: true}
            - {name: secret, mountPath: /etc/tarn-secret, readOnly: true}
            - {name: data, mountPath: /var/lib/tarn}
            - {name: keys, mountPath: /var/lib/tarn-keys}
      volumes:
        - name: settings
          configMap: {name: tarn}
        - name: secret
          secret: {secretName: tarn, defaultMode: 0440}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 100Gi}
    - metadata: {name: keys}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
