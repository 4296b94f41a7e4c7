{{- if .Values.migration.enabled }}
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "payhook.name" . }}-migrate
  labels:
    {{- include "payhook.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 2
  template:
    spec:
      restartPolicy: Never
      {{- include "payhook.pod" (dict "root" . "command" "migrate" "secret" (.Values.migration.existingSecret | default .Values.existingSecret)) | nindent 6 }}
          args: [migrate]
          resources: {{ toJson .Values.api.resources }}
{{- end }}
