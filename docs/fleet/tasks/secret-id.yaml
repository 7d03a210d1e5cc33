# Each host has a secret id of its own. Git keeps its accessor, which can revoke it but cannot log in.

- name: Look for the host's secret id
  ansible.builtin.stat: { path: "{{ auth.host.key }}", get_checksum: false }
  register: held

- name: Give the host a new secret id
  vars:
    accessor: "{{ playbook_dir }}/accessors/{{ inventory_hostname }}"
  when: not held.stat.exists or accessor is not file
  block:
    - name: Have Vault make one, with the VAULT_ADDR and VAULT_TOKEN of this machine
      ansible.builtin.shell: |
        set -e
        role={{ ("auth/" ~ auth.host.mount ~ "/role/host") | quote }}
        accessor={{ accessor | quote }}
        # A host that was built anew still has a valid one in Vault, unless that was revoked.
        if [ -f "$accessor" ] && vault write "$role/secret-id-accessor/lookup" secret_id_accessor="$(cat "$accessor")" >/dev/null 2>&1; then
          vault write "$role/secret-id-accessor/destroy" secret_id_accessor="$(cat "$accessor")" >&2
        fi
        mkdir -p "$(dirname "$accessor")"
        vault write -force -format=json "$role/secret-id"
      delegate_to: localhost
      become: false
      register: made
      no_log: true
      failed_when: false

    - name: Say why Vault made none
      ansible.builtin.fail: { msg: "{{ made.stderr }}" }
      when: made.rc | default(0) != 0

    - name: Store it on the host
      ansible.builtin.copy:
        content: "{{ 'new' if ansible_check_mode else (made.stdout | from_json).data.secret_id }}"
        dest: "{{ auth.host.key }}"
        owner: "{{ credential_owner }}"
        mode: "600"
      no_log: true
      diff: false

    - name: Keep its accessor, for you to commit
      ansible.builtin.copy:
        content: "{{ (made.stdout | from_json).data.secret_id_accessor }}"
        dest: "{{ accessor }}"
        mode: "644"
      delegate_to: localhost
      become: false
      when: not ansible_check_mode
