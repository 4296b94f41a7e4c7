{{- if .Values.monitoring.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "payhook.name" . }}
  labels: {{ toJson .Values.monitoring.labels }}
spec:
  # The alert rules expect the job to be `payhook`.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      {{- include "payhook.labels" . | nindent 6 }}
  endpoints:
    - port: http
      path: /metrics
      authorization:
        credentials: {{ toJson .Values.monitoring.keySecret }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "payhook.name" . }}
  labels: {{ toJson .Values.monitoring.labels }}
spec: {{ .Files.Get "alerts.yml" | fromYaml | toJson }}
{{- end }}
