{{- define "payhook.name" -}}
{{ ternary .Release.Name (printf "%s-payhook" .Release.Name) (contains "payhook" .Release.Name) | trunc 52 | trimSuffix "-" }}
{{- end }}

{{- define "payhook.labels" -}}
app.kubernetes.io/name: payhook
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{/* A pod's spec up to the end of what every container has. Takes the root, a command and a Secret's name. */}}
{{- define "payhook.pod" -}}
{{- $values := .root.Values -}}
automountServiceAccountToken: false
# They would be taken for settings.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 10001
  seccompProfile: {type: RuntimeDefault}
imagePullSecrets: {{ toJson $values.image.pullSecrets }}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
volumes: {{ toJson $values.volumes }}
containers:
  - name: {{ .command }}
    image: "{{ required "set image.repository to where you have pushed the image" $values.image.repository }}:{{ $values.image.tag | default .root.Chart.AppVersion }}"
    imagePullPolicy: {{ $values.image.pullPolicy }}
    securityContext:
      allowPrivilegeEscalation: false
      readOnlyRootFilesystem: true
      capabilities: {drop: [ALL]}
    volumeMounts: {{ toJson $values.volumeMounts }}
    envFrom:
      - secretRef: {name: {{ quote .secret }}}
    env:
      # Without it, each pod would make a SQLite database of its own.
      - name: PAYHOOK_DATABASE_URL
        valueFrom:
          secretKeyRef: {name: {{ quote .secret }}, key: PAYHOOK_DATABASE_URL}
      {{- range $name, $value := $values.env }}
      - name: {{ $name }}
        {{- /* YAML's numbers come as floats, which would be written as 1e+06. */}}
        value: {{ ternary (toJson $value) (toString $value) (kindIs "float64" $value) | quote }}
      {{- end }}
{{- end }}
