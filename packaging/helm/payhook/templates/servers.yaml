{{- range $part := list "api" "dispatcher" }}
{{- $own := get $.Values $part }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "payhook.name" $ }}-{{ $part }}
  labels: &labels
    {{- include "payhook.labels" $ | nindent 4 }}
    app.kubernetes.io/component: {{ $part }}
spec:
  replicas: {{ $own.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
      annotations: {{ toJson $.Values.podAnnotations }}
    spec:
      # An attempt may take 60 seconds, and a clean stop records it.
      terminationGracePeriodSeconds: {{ add $own.drainSeconds 75 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      {{- include "payhook.pod" (dict "root" $ "command" $part "secret" $.Values.existingSecret) | nindent 6 }}
            - name: PAYHOOK_LISTEN
              value: "0.0.0.0:{{ $.Values.port }}"
            - name: PAYHOOK_DRAIN_SECONDS
              value: {{ quote $own.drainSeconds }}
          args: [{{ $part }}]
          ports:
            - {name: http, containerPort: {{ $.Values.port }}}
          resources: {{ toJson $own.resources }}
          # It listens only once any migration has ended.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 3
            timeoutSeconds: 6
            failureThreshold: 2
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "payhook.name" $ }}-{{ $part }}
  labels: &labels
    {{- include "payhook.labels" $ | nindent 4 }}
    app.kubernetes.io/component: {{ $part }}
spec:
  {{- if eq $part "dispatcher" }}
  # Only for Prometheus to find the pods.
  clusterIP: None
  {{- end }}
  selector: *labels
  ports:
    - {name: http, port: {{ $.Values.port }}, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "payhook.name" $ }}-{{ $part }}
  labels: &labels
    {{- include "payhook.labels" $ | nindent 4 }}
    app.kubernetes.io/component: {{ $part }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: *labels
{{- end }}
