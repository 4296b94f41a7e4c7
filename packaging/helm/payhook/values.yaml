image:
  # Required: where you have pushed the image.
  repository: ""
  # The chart's appVersion unless set.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# A Secret that you make. Its keys are variables: PAYHOOK_DATABASE_URL and PAYHOOK_MASTER_KEY, and any others that
# are secret, such as PAYHOOK_ADMIN_KEY.
existingSecret: payhook

# Any other setting, by its variable.
env:
  PAYHOOK_LOG_FORMAT: json

# For every pod, as in a pod's and a container's spec: provider files, certificates.
volumes: []
volumeMounts: []

port: 8080

api:
  replicas: 2
  # Longer than the load balancer takes to notice that a pod has gone.
  drainSeconds: 10
  resources: &resources
    requests: {cpu: 250m, memory: 128Mi}
    limits: {memory: 512Mi}

dispatcher:
  replicas: 2
  # Nothing calls it.
  drainSeconds: 0
  resources: *resources

# Applies migrations before an install or an upgrade. It never finishes an upgrade.
migration:
  enabled: true
  # For a role that owns the tables, if the servers' does not.
  existingSecret: ""

podAnnotations: {}
nodeSelector: {}
tolerations: []

# These need the Prometheus operator.
monitoring:
  enabled: false
  # What your Prometheus selects by.
  labels: {}
  # A Secret with an API key that may read the metrics.
  keySecret: {name: payhook-metrics, key: key}
